# @package _global_
# The paper's figure A1: energy and enstrophy spectra of the truth and the linear models.
defaults:
  - paper
  - _self_

experiment:
  name: spectra
