# @package _global_
# The paper's figure 6: nearly Gaussian, bimodal and skewed posteriors.
defaults:
  - paper
  - _self_

experiment:
  name: posterior_pdfs
