# @package _global_
model:
  _target_: cgfilter.Dyad
  coupling: 1.2
  damping1: 0.8
  damping2: 0.8
  forcing1: 1.0
  forcing2: 1.0
  sigma1: 0.5
  sigma2: 2.0
  start: { observed: [1.0], hidden: [0.0] }

dt: 0.01
