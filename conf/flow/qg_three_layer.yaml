# @package _global_
# The paper's flow with its lower layer cut in two by a weaker interface, on a coarser grid. Drag and
# topography are doubled, as the bottom layer is half as thick.
defaults:
  - qg_beta22@flow
  - _self_

flow:
  depths: [2.0, 1.0, 1.0]
  mean_flows: [1.0, -0.8, -1.2]
  reduced_gravities: [2.0, 1.0]
  drag: 18.0
  hyperviscosity: 2.5e-10
  topography:
    - { kx: 1, ky: 0, cos: 80.0 }
    - { kx: 0, ky: 2, cos: 160.0 }

simulation:
  resolution: 64
  spin_up: 4.0

calibration:
  duration: 16.0
