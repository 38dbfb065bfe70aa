"""The public API for data of your own."""

from cgfilter.io.tracks import Tracks, read_tracks
from cgfilter.tuning.currents import Currents, estimate_currents

__all__ = ["Currents", "Tracks", "estimate_currents", "read_tracks"]
