"""The empirical constants of the QG ensemble, which have no units.

They were chosen on twin experiments of the shipped flows. A *sweeping time* is one over the rms
speed times the largest wavenumber, and a *decorrelation time* is that of the velocity at a point.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class EnsembleConstants:
    """What the calibration does not settle."""

    usual_size: int = 64
    """The number of members at which the widths below were chosen."""
    usual_inflation: float = 4.0
    """The `inflation` at which a leg has just the error that is modelled for it."""
    gain_share: float = 0.35
    """Of the gain, for the anomalies: under a half, to make up for sampling errors."""
    single_pass: int = 2
    """Steps of the flow, up to which a window is linear enough for one pass of the analysis."""
    fresh_share: float = 0.25
    """Of the variance that spurious correlations remove, what draws of the climate put back."""
    velocity_memory: float = 0.7
    """Sweeping times for which a tracer keeps its unresolved velocity."""
    beyond_edge: float = 2.5
    """The variance that a gauge reads of the unresolved modes, over that of the smallest ones."""
    gauge_memory: float = 2.0
    """Sweeping times for which that error lasts."""
    diffusion_bounds: tuple[float, float] = (0.003, 10.0)
    """Of the tracers' learnt diffusion, over its first guess."""
    usual_diffusion: float = 0.08
    """The share of that guess below which the modes count as resolving more than was thought."""
    least_model_noise: float = 0.05
    """The share of the model noise that even a fully resolved flow keeps."""
    least_replica_noise: float = 0.25
    """That of a replica of another model: between what pyqg and a small resolved flow need."""
    longest_forecast: float = 30.0
    """Decorrelation times, after which a forecast is as good as any longer one."""
    longest_lag: float = 3.0
    """Decorrelation times, beyond which a smoother's corrections are noise."""
    shortest_lag: float = 1.5
    """Steps, to which a lag is never cut, so that it still reaches the next observation."""
    lag_fading: float = 0.5
    """Decorrelation times in which those corrections fall by e."""
    width_in_gaps: float = 0.65
    """The taper's width over the spacing of the instruments,"""
    width_in_eddies: tuple[float, float] = (3.0, 4.0)
    """and its bounds, over the eddies' 1 / k."""
    width_exponent: float = 0.25
    """The taper widens with this power of the number of members."""
    flat_spectrum: float = 0.8
    """Of the eddies' wavenumber: where the spectrum of psi turns from flat to falling."""


CONSTANTS = EnsembleConstants()
