# @package _global_
# The paper's figure 10: the time of a step against the radius.
defaults:
  - paper
  - _self_

experiment:
  name: cost_radius
