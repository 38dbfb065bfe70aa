# A localised ensemble Kalman filter on the truncated flow.
name: ensemble
_target_: cgfilter.qg.ensemble.EnsembleFilter
