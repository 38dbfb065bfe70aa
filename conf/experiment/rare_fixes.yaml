# @package _global_
# The case of arXiv:2603.14115, with its published errors beside ours. See docs/filters.md.
experiment:
  name: rare_fixes
  quick: false # true shrinks every size, to try it out
  filters: [one_step, constant_covariance, multi_step, nonlinear, ensemble]
  skip: 50 # the fixes that are not scored

steps: 11000
calibration:
  filter_steps: 4000
tracers:
  count: 64
  convention: reversed
  every: 20
  position_error: 0.01
