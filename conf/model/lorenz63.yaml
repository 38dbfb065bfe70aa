# @package _global_
model:
  _target_: cgfilter.Lorenz63
  sigma: 10.0
  rho: 28.0
  beta: 2.6666666666666665
  noise1: 5.0
  noise2: 5.0
  start: { observed: [1.5], hidden: [-1.5, 25.0] }

dt: 0.005
