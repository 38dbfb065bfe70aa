"""The data assimilation methods."""
