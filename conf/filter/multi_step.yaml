# The paper's method: sample each layer, then filter those below it.
name: multi_step
_target_: cgfilter.filters.multi_step.MultiStepCGDA
