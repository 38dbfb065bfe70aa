# @package _global_
# The paper's tables 2 and B1: the error of each method in both regimes.
defaults:
  - paper
  - _self_

experiment:
  name: rmse_tables
