"""A periodic sea in Fourier modes, for tracks from a model and for released calibrations."""
