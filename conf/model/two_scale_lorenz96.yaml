# @package _global_
# Lorenz-96 with fast variables beneath each slow one. Only the slow ones are seen.
model:
  _target_: cgfilter.TwoScaleLorenz96
  slow: 36
  fast: 10 # beneath each slow variable
  third: 0 # beneath each fast one; 0 for no third level
  forcing: 10.0
  coupling: 1.0
  time_ratio: 10.0
  amplitude_ratio: 10.0

dt: 0.005
observe:
  error: 0.5
