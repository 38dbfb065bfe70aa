format: 1
version: 0.1.0
radius: 16
steps: 10000
dt: 0.002
seed: 0
device: auto
dtype: float32
initial: truth
out: null
resume: null
cache: null
checkpoint_seconds: 30.0
flow:
  beta: 22.0
  kd: 10.0
  shear: 1.0
  drag: 9.0
  hyperviscosity: 1.0e-12
  topography:
  - kx: 1
    ky: 0
    cos: 40.0
  - kx: 0
    ky: 2
    cos: 80.0
  topography_path: null
  depths:
  - 1.0
  - 1.0
  mean_flows: null
  reduced_gravities: null
tracers:
  count: 64
  noise: 0.1
  convention: paper
gauges:
  grid: 0
  points: []
  quantity: stream_function
  noise: 0.1
  missing: 0.0
observations:
  kind: tracers
  path: null
  dt: null
  window: null
  holdout: 0
  columns:
    id: null
    time: null
    x: null
    y: null
  units: null
  time_units: null
  date_order: null
  decimal: null
ocean:
  deformation_radius: 20000.0
  depths:
  - 1.0
  - 4.0
  radius: 8
  centre: null
  box: null
  periodic: false
  step: null
  max_gap: null
  max_speed: 3.0
  min_speed: 0.005
  time_unit: null
filter:
  name: multi_step
  members: 16
  inflation: 1.0
  smooth: false
  lag: null
  first: one_step
  tune: null
  ensemble: 64
  localisation: null
numerics:
  name: fast
  first:
    covariance: auto
    refresh: null
  later:
    covariance: auto
    refresh: null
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
  baseline: false
  point:
  - -2.4
  - -2.4
model:
  _target_: cgfilter.LinearEigenmodeLSM
  correlated_noise: false
  closure: false
experiment:
  name: assimilate
