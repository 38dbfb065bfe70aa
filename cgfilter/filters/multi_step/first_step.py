"""Any filter with a Gaussian estimate, as the first step of multi-step assimilation."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.filter import Filter, Prior
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.covariance import CovarianceForm
from cgfilter.core.kalman.engine import STEPWISE
from cgfilter.core.kalman.step import Followed, KalmanFilter, Update
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Step
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_real
from cgfilter.filters.one_step import OneStepCGDA


def as_first_step(method: Filter) -> KalmanFilter:
    """`method`, able to draw paths."""
    if isinstance(method, OneStepCGDA) and method.lag:
        raise InputError("The first step takes no lag of its own. Give it to MultiStepCGDA(lag=).")
    if isinstance(method, KalmanFilter):
        return method
    model = getattr(method, "model", None)
    if not isinstance(method, Filter) or not isinstance(model, ConditionalGaussianModel):
        raise InputError(
            "The first step must be a filter that keeps its model in the attribute `model`, such "
            "as OneStepCGDA(model). Of a tuned one, pass its `method`."
        )
    return _Guided(method, model)


@storable("guided_belief")
@dataclass(frozen=True, eq=False)
class _GuidedBelief(KalmanBelief):
    own: object
    """The guide's belief, from which the rest was taken."""


class _Guided(KalmanFilter):
    """Takes each Kalman step of `model` from the estimate N(m, R) of `guide`, and not its own.

    Paths then go backward by p(x | x', y), which is N(x; m, R) p(y | x) p(x' | x) normalised. If
    the guide is the Kalman filter, they are exactly that filter's.
    """

    def __init__(self, guide: Filter, model: ConditionalGaussianModel) -> None:
        super().__init__(model, engine=STEPWISE)
        self._guide = guide

    def choose_form(self, observation: Tensor, mean: Tensor) -> CovarianceForm:
        return replace(super().choose_form(observation, mean), refresh=1)

    def initialise(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> KalmanBelief:
        kalman = super().initialise(time, observation, prior, generator)
        return self._adopt(kalman, self._guide.initialise(time, observation, prior, generator))

    def update(self, belief: KalmanBelief, step: Step, *, scored: bool = False) -> Update:
        assert isinstance(belief, _GuidedBelief)
        update = super().update(belief, step, scored=scored)
        adopted = self._adopt(update.belief, self._guide.assimilate(belief.own, step))
        return update._replace(belief=adopted)

    def follow(self, update: Update, paths: Tensor, generator: torch.Generator) -> Followed:
        # The paths move by the Kalman step, and then by what the guide's mean differs from its.
        shift = to_real(update.belief.mean) - update.forecast
        followed = super().follow(update, paths, generator)
        return followed._replace(paths=followed.paths + shift)

    def _adopt(self, kalman: KalmanBelief, own: object) -> _GuidedBelief:
        """`kalman`, with the mean and the covariance of the guide's belief `own`."""
        law = self._guide.distribution(own)
        if not isinstance(law, Gaussian):
            raise InputError(f"As a first step, {type(self._guide).__name__} must give a Gaussian.")
        mean = law.mean.to(kalman.mean.dtype).expand_as(kalman.mean)
        covariance = kalman.form.initial(law.matrix, mean)
        cycle = replace(kalman.covariance, reported=covariance, forecast=covariance, span=1, age=1)
        return _GuidedBelief(mean, cycle, kalman.form, own)
