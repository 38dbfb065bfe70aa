"""The filters of the steps, or *stages*, and what each hands down to the next.

Stage 0 reads the data and has every layer hidden. Paths of its top layer are drawn, and stage 1
reads those as its data. Each further stage reads the paths of all the layers above it.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.filter import Filter, Prior
from cgfilter.core.gaussian import Gaussian, GaussianMixture
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.covariance import CovarianceForm
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.linalg.composites import Independent, join
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Sightings
from cgfilter.core.tensors import to_real
from cgfilter.filters.multi_step.belief import Beliefs
from cgfilter.filters.multi_step.first_step import as_first_step
from cgfilter.filters.multi_step.regression import Regression, given_leading, on_whole_draw
from cgfilter.filters.multi_step.sampled_paths import Allowance, LaterStep, for_paths, shifted

_MOST_REJOINED = 256  # the most real variables for which windows are joined by a dense regression


class Cascade:
    """The stages of `MultiStepCGDA`, whose arguments these are.

    `published.py` overrides what the paper does otherwise.
    """

    discounts_corrections = True
    """Whether a path that is sampled forward is handed down without the filter's corrections."""

    def __init__(
        self,
        first: Filter,
        models: Sequence[ConditionalGaussianModel],
        forms: Sequence[CovarianceForm | None],
        numerics: str,
        inflation: float,
        top_observed: bool,
    ) -> None:
        self.first, self.top_observed = as_first_step(first), top_observed
        self.later = tuple(
            LaterStep.of(self.allowance(model), numerics, form, inflation)
            for model, form in zip(models, forms, strict=True)
        )
        self.stages: tuple[KalmanFilter, ...] = (self.first, *self.later)
        pairs = zip(self.later, models, strict=True)
        self._models_agree = all(stage.model is model for stage, model in pairs)

    def allowance(self, model: ConditionalGaussianModel) -> Allowance:
        """A later stage's `model`, as it must be to read paths of the first stage's."""
        return for_paths(model, self.first.model)

    def path_start(self, belief: KalmanBelief, drawn: Tensor) -> Tensor:
        """The value of a stage's hidden state from which the stages below start."""
        return drawn

    def given_above(
        self, prior: Prior, own: Gaussian, size: int
    ) -> tuple[Gaussian, Regression | None]:
        """A later stage's `own` part of the `prior`, given the `size` variables above it."""
        return given_leading(prior, size) if isinstance(prior, Gaussian) else (own, None)

    def start(
        self,
        time: float,
        observation: Tensor,
        prior: Prior,
        parts: tuple[Sequence[Gaussian], Sequence[int]],
        members: int,
        generator: torch.Generator,
    ) -> tuple[Beliefs, tuple[Tensor, ...], tuple[Regression | None, ...]]:
        """Every stage at the first time.

        Args:
            time: The first time.
            observation: (*batch, observed).
            prior: As the caller gave it.
            parts: Each stage's part of that, and each layer's size.
            members: The number of paths.
            generator: For the paths' first values.

        Returns:
            The stages' beliefs, the real paths of all but the last, and how the mean of each later
            one depends on where the paths above it start.
        """
        priors, sizes = parts
        beliefs = [self.first.initialise(time, observation, priors[0], None)]
        if self.top_observed and observation.is_complex() != beliefs[0].mean.is_complex():
            raise InputError(
                "With top_observed=True the observed and the hidden layers share one u1, so both "
                "must be real or both complex."
            )
        above = beliefs[0].mean[None, ..., :0]  # the sampled layers above a stage: none so far
        paths, regressions = [], []
        for n, (stage, own) in enumerate(zip(self.later, priors[1:], strict=True)):
            # The members branch at the top layer. Below it, each draws one path of its own.
            law = beliefs[n].gaussian
            drawn = law.sample(1, generator)[0] if n else law.sample(members, generator)
            paths.append(to_real(drawn))
            above = join([above, self.path_start(beliefs[n], drawn)[..., : sizes[n]]])
            above = above.expand(members, *above.shape[1:])

            own, regression = self.given_above(prior, own, above.shape[-1])
            belief = self._started(stage, time, observation, above, own)
            if regression is not None:
                regression = regression.like(above)
                belief = shifted(belief, regression.shift(above))
                regression = replace(regression, anchor=above)
            beliefs.append(belief)
            regressions.append(regression)
        return tuple(beliefs), tuple(paths), tuple(regressions)

    def _started(
        self, stage: LaterStep, time: float, observation: Tensor, above: Tensor, prior: Gaussian
    ) -> KalmanBelief:
        """A later `stage` at the first time, given the sampled layers `above` it."""
        u1 = join([observation, above]) if self.top_observed else above
        try:
            return stage.initialise(time, stage.conform(u1, prior), prior, None)
        except InputError as error:
            if self.top_observed:
                raise
            if not _takes(stage.model, join([observation, above]), prior, time):
                raise
            raise InputError(
                f"{type(stage.model).__name__} takes the observed variables in its u1, before the "
                "sampled layers. Pass top_observed=True."
            ) from error

    def sightings(self, seen: Sightings | None, u1: Tensor) -> Sightings | None:
        """Those of a later stage's `u1` (member, *batch, size), from the `seen` of the data."""
        if seen is None or not self.top_observed:
            return None
        sampled = u1[..., seen.last.shape[-1] :]  # which are never missing
        age = seen.age.new_zeros(sampled.shape)
        return Sightings(join([seen.last, sampled]), join([seen.age, age]))

    def rejoining(
        self, beliefs: Beliefs, sizes: Sequence[int], ends: Sequence[Tensor]
    ) -> tuple[Regression, ...]:
        """After a short lag, the next window's paths do not start where these `ends` are.

        The first stage's covariance says what that means below, if the models agree about it.
        """
        joint = beliefs[0].gaussian
        hidden = [own.mean.shape[-1] for own in beliefs]
        # Whether each stage has all the layers below it hidden too, and not just its own.
        nested = hidden == [sum(sizes[n:]) for n in range(len(beliefs))]
        if not (self._models_agree and nested and joint.matrix.size <= _MOST_REJOINED):
            return ()
        pairs = zip(beliefs[1:], ends, strict=True)
        return tuple(on_whole_draw(joint, own.gaussian, end) for own, end in pairs)

    def mixture(self, layers: Sequence[Gaussian]) -> GaussianMixture:
        """The hidden layers side by side. The first is the same for every member."""
        below = (stage.reported(law) for stage, law in zip(self.later, layers[1:], strict=True))
        matrix = Independent(tuple(layer.matrix for layer in layers))
        return GaussianMixture(Gaussian(join([layers[0].mean, *below]), matrix))


def _takes(model: ConditionalGaussianModel, u1: Tensor, prior: Gaussian, time: float) -> bool:
    """Whether `model` is sound with the first member of this `u1`."""
    try:
        model.check(u1[:1], prior.mean, time)
    except InputError:
        return False
    return True
