# @package _global_
# The bottom, beta and drag from surface observations. docs/fitting.md explains every key.
experiment:
  name: topography
  quick: false # true shrinks every size, to try it out
  radius: 4 # every mode of the bottom up to this wavenumber is unknown
  scalars: [beta, drag] # both, either or neither
  first_guess: 1.25 # of each of those, as a multiple of its true value
  height: 100.0 # the rms of the bottom under the weak prior
  passes: 8 # over the whole record, at most
  replicas: 2 # simulations of the estimated flow, which measure the estimator's own error

steps: 4000
calibration:
  duration: 8.0 # of the first guess, with its flat bottom; it only sets the gain
flow:
  topography: # the truth
    - { kx: 1, ky: 0, sin: 20.0 }
    - { kx: 1, ky: 2, cos: 35.0 }
    - { kx: 2, ky: -1, sin: 30.0 }
    - { kx: 0, ky: 3, cos: 65.0 }
    - { kx: 3, ky: 2, cos: -25.0, sin: 20.0 }
