# Another name for filter=ensemble.
name: extended
_target_: cgfilter.qg.ensemble.EnsembleFilter
