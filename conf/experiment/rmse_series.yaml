# @package _global_
# The paper's figure 4: the error against time.
defaults:
  - paper
  - _self_

experiment:
  name: rmse_series
