# @package _global_
# The paper's figure 3: the stream function at one point, and its distribution.
defaults:
  - paper
  - _self_

experiment:
  name: trajectories
