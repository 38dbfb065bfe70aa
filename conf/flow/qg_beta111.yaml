# The paper's moderately turbulent regime.
defaults:
  - qg_beta22
  - _self_

beta: 111.0
