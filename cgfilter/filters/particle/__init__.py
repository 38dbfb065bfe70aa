"""Particles of the observed variables, each with the exact filter of the hidden ones."""

from cgfilter.filters.particle.method import ParticleCGDA

__all__ = ["ParticleCGDA"]  # stored configurations name it here
