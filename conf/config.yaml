# docs/configuration.md explains every key.
defaults:
  - settings # the defaults of the dataclasses in cgfilter/config/
  - _self_
  - observations: default
  - ocean: default
  - flow: qg_beta22
  - model: qg
  - filter: multi_step
  - numerics: fast
  - experiment: assimilate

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
