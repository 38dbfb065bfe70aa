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
