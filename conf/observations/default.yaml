kind: tracers
path: null
dt: null
window: null
holdout: 0

# What a file may leave open. docs/drifters.md explains every key.
columns: { id: null, time: null, x: null, y: null }
units: null
time_units: null
date_order: null
decimal: null
