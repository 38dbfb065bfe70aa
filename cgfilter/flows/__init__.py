"""Fourier modes, layered quasi-geostrophic flow and tracers."""
