"""Which covariance `numerics=fast` gives the linear eigenmode model."""

from typing import TYPE_CHECKING

from torch import Tensor

from cgfilter.core.kalman.covariance import CovarianceForm, DenseCovariance
from cgfilter.qg.scattered import ScatteredCovariance

if TYPE_CHECKING:
    from cgfilter.qg.eigenmode import LinearEigenmodeLSM

# These trade accuracy for time. Each was set on the paper's flow, beside `numerics=exact`.
DENSE_LIMIT = 2500
"""The real size beyond which a covariance is never dense."""
DENSE_REFRESH = 4
"""The steps between two refreshes of a dense covariance."""
_LARGE_SCALES = 760  # real variables that are worth holding densely beside per-mode blocks
_REFRESH_WITH_PLENTY = 128  # steps: the average information of many instruments hardly changes
_REFRESH_WITH_FEW = 8  # steps: the dense part must follow the gaps between them
_STILL = 0.1  # in decorrelation times: how long tracers and flow may be taken to stand still
_LONGEST_SPAN = 2  # of those times, between two refreshes of a `ScatteredCovariance`


class CovarianceChoice:
    """The default: a covariance that allows for the gaps between the instruments."""

    def form(self, model: "LinearEigenmodeLSM", observation: Tensor) -> CovarianceForm:
        """For a large `model` whose record starts with this `observation`, (*batch, observed)."""
        network, size = model.network, real_size(model)
        plenty = network.evenly_spread(observation)
        few = not plenty and size <= DENSE_LIMIT
        if few and (size <= _LARGE_SCALES or network.clustered(observation)):
            return dense_form(model)
        longest_span = _LONGEST_SPAN * still_time(model)
        large_modes = _LARGE_SCALES // (2 * model.layers)
        return ScatteredCovariance(
            refresh=_REFRESH_WITH_PLENTY if plenty else _REFRESH_WITH_FEW,
            horizon=None if plenty else longest_span,
            sweeping=(model.modes.k_squared * model.scales.velocity_variance).sqrt(),
            crosstalk=model.crosstalk(),
            large=min(large_modes, len(model.modes) - 1),  # `ByScale` needs at least one block
            dense_from=longest_span if plenty else 0.0,
        )


def real_size(model: "LinearEigenmodeLSM") -> int:
    """The number of real variables in its hidden state."""
    return 2 * model.layers * len(model.modes)


def still_time(model: "LinearEigenmodeLSM") -> float:
    """How long its tracers and its flow may be taken to stand still."""
    return _STILL / float(model.gamma.detach().median())


def dense_form(model: "LinearEigenmodeLSM") -> CovarianceForm:
    """Every entry, refreshed every few steps."""
    return DenseCovariance(DENSE_REFRESH, sampler="per_mode", horizon=still_time(model))
