# A forecast by the truncated flow, with a gain for each mode.
name: nonlinear
_target_: cgfilter.qg.nonlinear.NonlinearFilter
