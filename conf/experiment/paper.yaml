# @package _global_
# Every table and figure of Wang, Chen and Qi (arXiv:2412.11042). See docs/paper.md.
experiment:
  name: paper
  quick: false # true shrinks every size, to try a study out
  betas: [22.0, 111.0] # the regimes of rmse_tables and regimes
  sweep_steps: 10000 # for each point of ensemble_size and tracer_number; at most `steps`
  members: [1, 2, 4, 8, 16]
  tracer_counts: [16, 64, 256]
  radii: [4, 8, 12, 16] # of cost_radius; those beyond `radius` are left out

steps: 200000
initial: truth
tracers:
  convention: paper
filter:
  published: true
model:
  closure: false
