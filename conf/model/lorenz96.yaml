# @package _global_
# Lorenz-96 as it is usually posed: 40 variables, all seen every 0.05 with an error of 1.
model:
  _target_: cgfilter.Lorenz96
  size: 40
  forcing: 8.0

dt: 0.05
observe:
  error: 1.0
