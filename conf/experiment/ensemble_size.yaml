# @package _global_
# The paper's figure 7: the error against the number of members.
defaults:
  - paper
  - _self_

experiment:
  name: ensemble_size
