# The paper's two models, calibrated on the flow. _target_ may name a subclass of either.
_target_: cgfilter.LinearEigenmodeLSM
correlated_noise: null # true, except in the published method
closure: true
