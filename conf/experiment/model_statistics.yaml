# @package _global_
# The paper's appendix A: means, variances and paths of the truth and the linear models.
defaults:
  - paper
  - _self_

experiment:
  name: model_statistics
