# @package _global_
# The paper's figure 11: the time of a step against the number of members.
defaults:
  - paper
  - _self_

experiment:
  name: cost_ensemble
