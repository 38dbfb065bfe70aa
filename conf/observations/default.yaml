kind: tracers
path: null
dt: null
window: null
holdout: 0
