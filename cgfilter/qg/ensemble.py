"""A localised ensemble Kalman filter on the truncated quasi-geostrophic model."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.composites import LowRank
from cgfilter.core.errors import InputError, require_count, require_positive
from cgfilter.core.filter import Prior
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman import KalmanBelief, Update
from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import Tables, draw_seed, normal, seeded, to_complex, to_real
from cgfilter.fitting.search import Judge, Trial, descend, search
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.transforms import MatrixGrid
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.nonlinear import NonlinearFilter, forecast_trials

_MOST_OBSERVED = 4096
_MOST_MEMBERS = 1024
_TUNING_STEPS = 1000  # an ensemble is dear, and has few settings to fit


@storable("ensemble_belief")
@dataclass(frozen=True, eq=False)
class EnsembleBelief(KalmanBelief):
    """A belief whose covariance is that of an ensemble."""

    anomalies: Tensor
    """Real (member, state), about the mean."""
    seed: int

    @property
    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, LowRank(self.anomalies / math.sqrt(len(self.anomalies) - 1)))


class EnsembleFilter(NonlinearFilter):
    """`NonlinearFilter` with a covariance that follows the flow: that of `size` forecasts.

    The update is Sakov and Oke's deterministic one, in which the members take half the gain. The
    sample covariance is tapered by a periodic Gaussian of width `localisation`, by default
    4.3 / radius. Each member is shaken by `model_noise` times the fitted pull of the unresolved
    modes. It takes no batch axes.
    """

    tunable = (*NonlinearFilter.tunable, "model_noise")

    def __init__(
        self,
        model: LinearEigenmodeLSM,
        flow: QGFlow,
        *,
        inflation: float = 4.0,
        size: int = 64,
        localisation: float | None = None,
        model_noise: float = 0.5,
    ) -> None:
        super().__init__(model, flow, inflation=inflation)
        if require_count("The ensemble's size", size, 2) > _MOST_MEMBERS:
            raise InputError(f"The ensemble is limited to {_MOST_MEMBERS} members, not {size}.")
        self.size = size
        self.localisation = require_positive(
            "localisation", 4.3 / model.modes.radius if localisation is None else localisation
        )
        self.model_noise = require_positive("model_noise", model_noise)
        self._tables = Tables()

    def initialise(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> EnsembleBelief:
        start = super().initialise(time, observation, prior, generator)
        if start.mean.ndim > 1 or observation.shape[-1] > _MOST_OBSERVED:
            raise InputError(
                f"The ensemble filter takes one record of at most {_MOST_OBSERVED} values a time, "
                f"not {tuple(observation.shape)}. Use the nonlinear filter."
            )
        if bool(self.model.network.places(observation.nan_to_num()).isnan().any()):
            raise InputError("The ensemble filter localises: give each instrument its places().")
        seed = 0 if generator is None else draw_seed(generator)
        draws = to_real(start.gaussian.sample(self.size, seeded(start.mean, seed)))
        return EnsembleBelief(start.mean, start.covariance, start.form, draws - draws.mean(0), seed)

    def update(self, belief: KalmanBelief, step: Step, *, scored: bool = False) -> Update:
        assert isinstance(belief, EnsembleBelief)
        transition = self.transition(belief.form, step, belief.mean)
        mean, anomalies = to_real(belief.mean), belief.anomalies
        observation = transition.observation()
        seen = linalg.product(anomalies[:, : observation.shape[-1]], observation)
        residuals = torch.cat([transition.residual(mean)[None], -seen / 2])
        corrections = self._corrections(anomalies, seen, residuals, step.before)
        analysis = mean + corrections[0]
        noise = normal(anomalies.shape, mean, step.generator(belief.seed))
        shocks = self.forecaster.over(step.dt, mean).shock.apply(noise - noise.mean(0))
        members = self.forecaster.over(step.dt, mean).advance(
            analysis + anomalies + corrections[1:]
        )
        forecast = members.mean(0)
        belief = replace(
            belief,
            mean=to_complex(forecast),
            anomalies=(members - forecast).add_(shocks, alpha=math.sqrt(self.model_noise)),
            # The per-mode covariance goes along for the sake of backward sampling.
            covariance=self.refresh(belief, step, transition)[0],
        )
        return Update(belief, transition, analysis, forecast)

    def _corrections(
        self, anomalies: Tensor, seen: Tensor, residuals: Tensor, u1: Tensor
    ) -> Tensor:
        """P H^T (H P H^T + I)^-1 r for each row r, with both sample covariances tapered."""
        modes = self.model.modes
        grid = self._tables.get("grid", seen, lambda: MatrixGrid(modes, seen, 2 * modes.radius + 8))
        x, y = self.model.network.places(u1).nan_to_num().T
        seen = seen.T / math.sqrt(len(seen) - 1)
        innovation = (
            linalg.product(seen, seen) * (self._log_taper(x, x) + self._log_taper(y, y)).exp()
        )
        innovation.diagonal().add_(1)
        factor = linalg.cholesky(innovation)
        weights = torch.linalg.solve_triangular(
            factor, linalg.divide(residuals, factor), upper=False, left=False
        )
        fields = grid.values(to_complex(anomalies).unflatten(-1, (self.flow.layers, -1)))
        cross = linalg.product(fields.flatten(1).T / math.sqrt(len(fields) - 1), seen)
        along_x, along_y = (self._log_taper(grid.axis, place).exp() for place in (x, y))
        cross.view(*fields.shape[1:], -1).mul_(along_x[:, None] * along_y)
        corrections = linalg.product(weights, cross).unflatten(-1, fields.shape[1:])
        return to_real(grid.coefficients(corrections).flatten(-2))

    def _log_taper(self, a: Tensor, b: Tensor) -> Tensor:
        """(cos(a - b) - 1) / width^2 for all pairs. Its exponential is positive definite."""
        left, right = (torch.stack([v.cos(), v.sin()], -1) for v in (a, b))
        return ((left @ right.T).sub_(1) / self.localisation**2).clamp_(min=-30)


@search.register
def _search(method: EnsembleFilter, judge: Judge) -> Trial:
    head = slice(_TUNING_STEPS)
    judge = replace(judge, observations=judge.observations[head], truth=judge.truth[head])
    settings = {"inflation": method.inflation, "damping": 0.1, "model_noise": 0.5}
    return descend(forecast_trials(method, judge), settings, {"inflation": 0.5, "model_noise": 2})
