# @package _global_
# The paper's figure 9: the four flow models, without observations.
defaults:
  - paper
  - _self_

experiment:
  name: free_forecasts
