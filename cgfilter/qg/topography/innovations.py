"""The innovations of one filter under many candidate flows at once."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cgfilter.core.errors import NumericalError
from cgfilter.core.filter_state import FilterState, state_after
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.covariance import PerModeCovariance
from cgfilter.core.kalman.engine import STEPWISE
from cgfilter.core.kalman.scheme import Scheme
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.linalg.matrices import Blocks, Packed
from cgfilter.core.observations import Observations, Step
from cgfilter.core.tensors import to_real
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.tracers import Tracers
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.forecast import Forecast, ForecastStep
from cgfilter.qg.forecast_errors import first_guess
from cgfilter.qg.network_transition import NetworkTransition

_INFLATION = 4.0  # of the observation variance, for the modes that the forecast leaves out
_REFRESH = 32  # steps between two updates of the gain


class _Candidates(QGFlow):
    """Flows with the same stratification, as one flow whose terms have a leading batch axis."""

    def __init__(self, flows: Sequence[QGFlow]) -> None:
        vars(self).update(vars(flows[0]))
        self._flows = flows

    def bottom_vorticity(self, modes: Modes) -> Tensor:
        return torch.stack([flow.bottom_vorticity(modes) for flow in self._flows])

    def linear_terms(
        self, modes: Modes, closure: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        assert closure is not None
        terms = (flow.linear_terms(modes, c) for flow, c in zip(self._flows, closure, strict=True))
        operators, forcings, inverses = zip(*terms, strict=True)
        return torch.stack(operators), torch.stack(forcings), inverses[0]


class CandidateFilter(KalmanFilter):
    """Each of `flows` forecasts its own mean with the whole truncated model, under one gain.

    The gain is `NonlinearFilter`'s for tracers and gauges. With neither, the top layer is observed
    whole, and the gain is the conditional Gaussian model's. Only the fluctuations of `calibration`
    are used: its time mean and its closure bear the mark of the bottom it was made on. For a
    closure, the layers are damped at the rates `damping`, (flow, mode, layer).
    """

    def __init__(
        self,
        flows: Sequence[QGFlow],
        damping: Tensor,
        calibration: Calibration,
        tracers: Tracers | None,
        gauges: Instrument | Sequence[Instrument] | None,
    ) -> None:
        calibration = replace(calibration, mean=torch.zeros_like(calibration.mean))
        self._linear = calibration.linear_model(tracers, gauges=gauges)
        self._whole = not (tracers or gauges)
        self._count, self._prior = len(flows), calibration.climatology()
        closure = torch.nn.functional.pad(-damping.diag_embed(), (0, 1))
        errors = replace(first_guess(self._linear), closure=closure)
        self._forecast = Forecast(_Candidates(flows), calibration.modes, errors)
        if self._whole:
            self._prior = self._prior.part(len(calibration.modes), calibration.mean.numel())
        super().__init__(
            calibration.nonlinear_models(flows[0])[0] if self._whole else self._linear,
            covariance=PerModeCovariance(_REFRESH),
            inflation=1.0 if self._whole else _INFLATION,
            engine=STEPWISE,
        )

    def at_rest(self, observations: Observations) -> FilterState[KalmanBelief]:
        """The state at the first observation, with one mean for each flow."""
        state = self.start(float(observations.times[0]), observations.values[0], self._prior)
        return with_means(state, state.belief.mean.expand(self._count, -1))

    def products(
        self, state: FilterState[KalmanBelief], observations: Observations
    ) -> tuple[FilterState[KalmanBelief], Tensor]:
        """The state after some later observations, and the sum over their steps of D D^T.

        The first row of D is the first flow's whitened innovation, and each other row is another
        flow's less that. The sum is float64 (flow, flow), on the host.
        """
        total = state.belief.mean.new_zeros((self._count, self._count), dtype=torch.float64)
        for step in state.steps(observations):
            update = self.update(state.belief, step)
            rows = update.transition.residual(to_real(state.belief.mean))
            rows = torch.cat([rows[:1], rows[1:] - rows[0]])
            total = total + rows @ rows.T
            state = state_after(step, update.belief)
        if not bool(total.isfinite().all()):
            raise NumericalError(
                f"The forecast diverged before t={state.time:g}. Start from a nearer first guess, "
                "or use a longer record, a smaller height or fewer unknowns."
            )
        return state, total.cpu()

    def discretise(self, step: Step, mean: Tensor, scheme: Scheme) -> Transition:
        forecast = self._forecast.over(step.dt, mean)
        if self._whole:
            return _AboutForecast(self.model.discretise(step, mean, scheme), step, forecast, mean)
        return NetworkTransition(self._linear.network, step, forecast)


def with_means(state: FilterState[KalmanBelief], means: Tensor) -> FilterState[KalmanBelief]:
    """`state` with these `means`, (flow, hidden)."""
    return state.holding(replace(state.belief, mean=means))


class _AboutForecast(Transition):
    """The conditional Gaussian step `inner`, moved to pass through the full forecast from `mean`.

    That puts back the products of two hidden layers, which would otherwise be blamed on the
    bottom. It is for states at the mean or a correction away, and a correction is carried as it is.
    """

    def __init__(self, inner: Transition, step: Step, forecast: ForecastStep, mean: Tensor) -> None:
        self.layout, self._inner = inner.layout, inner
        after = to_real(step.after)
        start = to_real(torch.cat([step.before.expand(len(mean), -1), mean], -1))
        top, rest = forecast.advance(start).tensor_split([len(after)], -1)
        deviations = inner.colour(torch.ones_like(after))  # its noise is diagonal
        self._residual = (after - top) / deviations
        self._change = rest - to_real(mean)

    def residual(self, state: Tensor) -> Tensor:
        return self._residual

    def adjoint(self, residual: Tensor) -> Tensor:
        return self._inner.adjoint(residual)

    def advance(self, state: Tensor) -> Tensor:
        return state + self._change

    def observation(self) -> Tensor:
        return self._inner.observation()

    def dynamics(self, span: int) -> tuple[Packed, Packed]:
        return self._inner.dynamics(span)

    def block_dynamics(self) -> tuple[Blocks, Blocks]:
        return self._inner.block_dynamics()

    def block_information(self) -> Blocks:
        return self._inner.block_information()

    def colour(self, whitened: Tensor) -> Tensor:
        return self._inner.colour(whitened)

    def log_normaliser(self) -> Tensor:
        return self._inner.log_normaliser()
