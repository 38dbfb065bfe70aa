# @package _global_
# The paper's figure 5: true and recovered potential vorticity.
defaults:
  - paper
  - _self_

experiment:
  name: pv_snapshots
