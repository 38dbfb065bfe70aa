# docs/configuration.md explains every key.
defaults:
  - _self_
  - observations: default
  - ocean: default
  - flow: qg_beta22
  - model: qg
  - filter: multi_step
  - numerics: fast
  - experiment: assimilate
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

radius: 16
steps: 2000
dt: 0.002
seed: 0
device: auto
dtype: float32
initial: climatology
out: null
resume: null
cache: null
checkpoint_seconds: 30

tracers:
  count: 256
  noise: 0.1
  convention: auto # physical, except for a file in the authors' layout

filter:
  _target_: null # a class of your own, in place of the option
  members: 16
  inflation: null # the filter's own; 64 for the sampled paths of a flow of three layers or more
  smooth: false
  lag: null
  first: one_step
  tune: null # true for nonlinear and extended, false for the paper's methods
  ensemble: 64
  localisation: null

instruments: {} # your own, each with a _target_

gauges:
  grid: 0
  points: []
  quantity: stream_function
  noise: 0.1
  missing: 0.0

numerics:
  first: { covariance: auto, refresh: null }
  later: { covariance: auto, refresh: null }

simulation:
  resolution: 128
  spin_up: 10.0

calibration:
  duration: 60.0
  method: fit
  path: null
  filter_steps: 2000

scores:
  skip: 0.2
  baseline: true
  point: [-2.4, -2.4]

# The run claims its own folder, so Hydra writes nothing for a single job.
hydra:
  output_subdir: null
  run:
    dir: .
  job:
    chdir: false
