"""A periodic sea in Fourier modes, for tracks from a model and for released calibrations.

`model.py` is the state-space model, `fit.py` calibrates it, and `posterior.py` smooths it.
"""
