# @package _global_
# The paper's figure 2: potential vorticity in both regimes.
defaults:
  - paper
  - _self_

experiment:
  name: regimes
