# @package _global_
# Rotating shallow water, seen by tracers. Its layers are the velocity, then the height.
model:
  _target_: cgfilter.ShallowWater
  points: 11
  coriolis: 2.0
  gravity: 4.0
  drag: 0.1
  viscosity: 0.03
  stirring: 0.25

dt: 0.02
tracers:
  count: 64
