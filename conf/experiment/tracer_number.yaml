# @package _global_
# The paper's figure 8: the error against the number of tracers.
defaults:
  - paper
  - _self_

experiment:
  name: tracer_number
