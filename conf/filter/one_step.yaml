# The Kalman filter of one linear model of all layers.
name: one_step
_target_: cgfilter.filters.one_step.OneStepCGDA
