# Multi-step, with a fixed covariance in the later steps.
name: constant_covariance
_target_: cgfilter.filters.constant_covariance.ConstantCovarianceCGDA
