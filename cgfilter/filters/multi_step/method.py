"""Multi-step conditional Gaussian data assimilation: its settings, and when it samples."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_count, require_positive
from cgfilter.core.filter import Callback, Filter, Prior
from cgfilter.core.filter_state import FilterState
from cgfilter.core.gaussian import Gaussian, GaussianMixture
from cgfilter.core.kalman.covariance import CovarianceForm
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Step
from cgfilter.core.tensors import align, draw_seed, seeded
from cgfilter.filters.multi_step.backward_sampling import sample_window
from cgfilter.filters.multi_step.belief import MultiStepBelief
from cgfilter.filters.multi_step.cascade import Cascade
from cgfilter.filters.multi_step.first_step import as_first_step
from cgfilter.filters.multi_step.forward_sampling import step_forward
from cgfilter.filters.multi_step.published import PublishedCascade
from cgfilter.filters.multi_step.regression import Regression

_WINDOW_BYTES = 2**26  # of sampled paths
_SHORTEST_WINDOW = 250  # steps
_LONGEST_WINDOW = 20_000
_OVERLAP_PARTS = 4  # sampling starts one such part of a window beyond its end, to forget that start
_PATH_COPIES = 3  # of a window's paths, allowed for while it is sampled
_PATH_BYTES = 2**32  # the limit on those copies
_LAG_ROUNDING = 1e-9  # relative; a wait of just the lag must not exceed it by rounding


class MultiStepCGDA(Filter[MultiStepBelief]):
    """Recovers a layered state from the top down; the posterior is a `GaussianMixture`.

    The `first` filter recovers the top layer v1 from the observations y, and N paths of it are
    drawn by backward sampling. Given each path the layer below is Gaussian, in closed form, so

        p(v2 | y) ≈ (1 / N) sum_n p(v2 | path n of v1)

    (section 2c and equations 7 and 8 of Wang, Chen and Qi, arXiv:2412.11042). With more layers, v2
    is sampled in turn. The estimate holds all layers, top first. A long record is sampled in
    windows that overlap by a quarter, so memory does not grow with it.

    The prior is one Gaussian over all layers; each step then has its own layer and all deeper ones
    hidden. Or it is one Gaussian for each step's hidden state, which begins with that step's layer
    and by default is just that.

    Args:
        first: The filter of the top layer.
        models: One for each lower layer. `models[i]` takes paths of the layers 0 to i as its
            observed state, and has the layers below hidden.
        members: N, the number of paths.
        numerics: As in `OneStepCGDA`, for the later steps. By default it is that of `first`, or
            "fast" if a `covariance` is given.
        covariance: The later steps' form of covariance: one, or one for each model.
        inflation: The factor on the variance of the noise in the later steps' observed equations.
        smooth: Whether the last layer is smoothed, as the others are, rather than filtered.
        lag: Makes the method online: an estimate is settled within this time of its own, and has
            seen at least half of it. With 0, paths are sampled forward and every layer is filtered.
        layer_sizes: The variables in each layer, top first. By default one prior is divided evenly.
        published: Whether to keep to the paper, as `numerics="euler"` does too. Otherwise the later
            steps start from the prior given the paths' start, and allow for paths that are rougher
            than their own models.
        top_observed: Whether the observed variables are themselves a layer, seen exactly. The u1 of
            each of `models` then begins with them. The prior, `layer_sizes` and the estimate are
            of the hidden layers alone, as for `first`.
    """

    tunable = ("inflation", "first")

    def __init__(
        self,
        first: Filter,
        models: ConditionalGaussianModel | Sequence[ConditionalGaussianModel],
        *,
        members: int = 16,
        numerics: str | None = None,
        covariance: CovarianceForm | Sequence[CovarianceForm | None] | None = None,
        inflation: float = 1.0,
        smooth: bool = False,
        lag: float | None = None,
        layer_sizes: Sequence[int] | None = None,
        published: bool = False,
        top_observed: bool = False,
    ) -> None:
        self.first = first
        top = as_first_step(first)
        self.needs_tuning = first.needs_tuning
        self.models = tuple(models) if isinstance(models, Sequence) else (models,)
        forms = covariance if isinstance(covariance, Sequence) else [covariance] * len(self.models)
        if not self.models or len(forms) != len(self.models):
            raise InputError(
                "Give one model, and one covariance if several, for each hidden layer below the "
                "first. With only one hidden layer, OneStepCGDA is the whole method."
            )
        self.lag = None if lag is None else require_positive("lag", lag, or_zero=True)
        self.members = require_count("members", members)
        self.numerics = numerics or (top.numerics if covariance is None else "fast")
        self.inflation, self.smooth, self.layer_sizes = inflation, smooth, layer_sizes
        self.published = published or self.numerics == "euler"
        self._forms = tuple(forms)
        self.top_observed = top_observed
        self._cascades: dict[bool, Cascade] = {}
        self._cascade()  # which checks the arguments

    @property
    def stages(self) -> tuple[KalmanFilter, ...]:
        """The filter of each step."""
        return self._cascade().stages

    def _cascade(self, belief: MultiStepBelief | None = None) -> Cascade:
        """That of a new run, or the one with which the run of `belief` began."""
        published = self.published if belief is None else belief.published
        if published not in self._cascades:
            kind = PublishedCascade if published else Cascade
            self._cascades[published] = kind(
                self.first,
                self.models,
                self._forms,
                self.numerics,
                self.inflation,
                self.top_observed,
            )
        return self._cascades[published]

    def with_settings(self, **settings: object) -> Self:
        return super().with_settings(**settings, _cascades={})

    def conform(self, observation: Tensor, prior: Prior) -> Tensor:
        return self.stages[0].conform(observation, prior)

    def initialise(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> MultiStepBelief:
        priors, sizes = self.split(prior)
        _, mean = align(observation, priors[0].mean)
        path_size = sum(sizes[:-1]) + (observation.shape[-1] if self.top_observed else 0)
        window = self._window(mean.shape[:-1].numel() * path_size * mean.itemsize)
        seed = 0 if generator is None else draw_seed(generator)
        beliefs, paths, regressions = self._cascade().start(
            time, observation, prior, (priors, sizes), self.members, seeded(mean, seed)
        )
        settled = FilterState(index=0, time=time, dt=0.0, observation=observation, belief=beliefs)
        begun = MultiStepBelief(settled, sizes, seed, window, published=self.published)
        if self.lag == 0:
            return replace(begun, paths=paths)
        return replace(begun, regressions=regressions)

    def _window(self, member_bytes: int) -> int:
        """The steps to sample at a time, when one member's paths take `member_bytes` a step."""
        step_bytes = self.members * member_bytes
        window = min(max(_WINDOW_BYTES // step_bytes, _SHORTEST_WINDOW), _LONGEST_WINDOW)
        needed = _PATH_COPIES * window * step_bytes
        if needed > _PATH_BYTES:
            raise InputError(
                f"The paths of {self.members} members would take "
                f"{needed / 2**30:.1f} GB, and the limit is 4. Use fewer members."
            )
        return window

    def split(self, prior: Prior) -> tuple[list[Gaussian], tuple[int, ...]]:
        """Each step's prior, and each layer's size."""
        layers = 1 + len(self.models)
        if isinstance(prior, Gaussian):
            total = prior.mean.shape[-1]
            sizes = tuple(self.layer_sizes or [total // layers] * layers)
            if len(sizes) != layers or sum(sizes) != total or min(sizes) < 1:
                raise InputError(
                    f"The prior's {total} variables do not divide into {layers} layers. It must "
                    "cover every hidden layer, top first; give layer_sizes if they differ."
                )
            starts = accumulate((0, *sizes[:-1]))
            return [prior.part(start, total) for start in starts], sizes
        if not isinstance(prior, Sequence) or not all(isinstance(p, Gaussian) for p in prior):
            raise InputError("The prior must be a cgfilter.Gaussian, or one for each step.")
        hidden = [p.mean.shape[-1] for p in prior]
        sizes = tuple(self.layer_sizes or hidden)
        too_small = any(size > own for size, own in zip(sizes, hidden, strict=False))
        if not len(hidden) == len(sizes) == layers or too_small:
            raise InputError(f"Give {layers} priors, each at least as large as its layer.")
        return list(prior), (*sizes[:-1], hidden[-1])

    def assimilate(self, belief: MultiStepBelief, step: Step) -> MultiStepBelief:
        if belief.paths is None:
            # Backward sampling needs later observations, so this one waits for `settle`.
            times, values = (*belief.times, step.end), (*belief.values, step.after)
            return replace(belief, times=times, values=values)
        generator = seeded(step.after, belief.seed, step.index + 1)
        return step_forward(self._cascade(belief), belief, step, generator)

    def distribution(self, belief: MultiStepBelief) -> GaussianMixture:
        """Every layer's filter at the last settled time."""
        cascade, settled = self._cascade(belief), belief.settled
        first, *later = (own.gaussian for own in settled.belief)
        laws = [cascade.first.as_reported(first, settled), *later]
        layers = [law.part(0, size) for law, size in zip(laws, belief.sizes, strict=True)]
        return cascade.mixture(layers)

    def settle(self, state: FilterState[MultiStepBelief], emit: Callback) -> MultiStepBelief:
        if self.lag == 0:
            return super().settle(state, emit)
        belief = state.belief
        limit = math.inf if self.lag is None else self.lag * (1 + _LAG_ROUNDING)
        # After a long step, the newest observation is beyond the lag of some that still wait.
        while (earlier := len(belief.times) - 1) > 0 and state.time - belief.oldest > limit:
            count = min(self._due(belief), earlier)
            belief = self._sample_backward(belief, count, emit, reach=earlier)
        # A window is full, with its overlap.
        if len(belief.times) >= belief.window + belief.window // _OVERLAP_PARTS:
            return self._sample_backward(belief, belief.window, emit)
        # One more step like the last would keep the oldest waiting for too long.
        if state.time + state.dt - belief.oldest > limit:
            return self._sample_backward(belief, self._due(belief), emit)
        return belief

    def flush(self, state: FilterState[MultiStepBelief], emit: Callback) -> MultiStepBelief:
        if self.lag == 0 or (state.index and not state.belief.times):
            return state.belief
        return self._sample_backward(state.belief, len(state.belief.times), emit)

    def verify(self, belief: MultiStepBelief, time: float) -> None:
        for stage, own in zip(self.stages, belief.settled.belief, strict=True):
            stage.verify(own, time)

    def _due(self, belief: MultiStepBelief) -> int:
        """The pending steps within half a lag of the oldest, and at least one."""
        return max(1, bisect_right(belief.times, belief.oldest + (self.lag or 0) / 2))

    def _sample_backward(
        self, belief: MultiStepBelief, count: int, emit: Callback, reach: int | None = None
    ) -> MultiStepBelief:
        """Sample over `reach` pending steps or all, and emit the estimates of the first `count`."""
        cascade = self._cascade(belief)
        settled, ends = sample_window(
            cascade,
            belief,
            emit,
            count=count,
            reach=reach,
            members=self.members,
            smooth=self.smooth,
        )
        if not count:
            return belief
        rejoining: tuple[Regression, ...] = ()
        if self.lag is not None:  # without one the windows overlap by so much that their paths meet
            rejoining = cascade.rejoining(settled.belief, belief.sizes, ends)
        times, values = belief.times[count:], belief.values[count:]
        return replace(belief, settled=settled, times=times, values=values, regressions=rejoining)
