"""Multi-step conditional Gaussian data assimilation."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_count, require_positive
from cgfilter.core.filter import Callback, Filter, FilterState, Prior, state_after
from cgfilter.core.gaussian import Gaussian, GaussianMixture
from cgfilter.core.kalman.backward import Tape, walk_back
from cgfilter.core.kalman.covariance import CovarianceForm
from cgfilter.core.kalman.exact.tape import ChunkTape, forward_pass
from cgfilter.core.kalman.step import KalmanBelief, KalmanFilter
from cgfilter.core.linalg.composites import Independent, join
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Step, split_steps
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import storable
from cgfilter.core.tensors import derive_seed, draw_seed, seeded, to_real
from cgfilter.filters.multi_step.first_step import as_first_step
from cgfilter.filters.multi_step.forward_sampling import step_forward
from cgfilter.filters.multi_step.regression import Regression, given_leading, on_whole_draw
from cgfilter.filters.multi_step.sampled_paths import Allowance, LaterStep, for_paths, shifted

_WINDOW_BYTES = 2**26  # of sampled paths
_SHORTEST_WINDOW = 250  # steps
_LONGEST_WINDOW = 20_000
_OVERLAP_PARTS = 4  # sampling starts one such part of a window beyond its end, to forget that start
_PATH_COPIES = 3  # of a window's paths, allowed for while it is sampled
_PATH_BYTES = 2**32  # the limit on those copies
_LAG_ROUNDING = 1e-9  # relative; a wait of just the lag must not exceed it by rounding
_REJOINED = 256  # the most real variables for which windows are joined by a dense regression

Beliefs = tuple[KalmanBelief, ...]
Stages = tuple[KalmanFilter, *tuple[LaterStep, ...]]


@storable("multi_step_belief")
@dataclass(frozen=True, eq=False)
class MultiStepBelief:
    """Each step's belief at the last `settled` time, and the observations since."""

    settled: FilterState[Beliefs]
    sizes: tuple[int, ...]
    seed: int
    window: int
    times: tuple[float, ...] = ()
    values: tuple[Tensor, ...] = ()
    paths: tuple[Tensor, ...] | None = None
    """In forward sampling, where the real paths of each step but the last now stand."""
    regressions: tuple[Regression | None, ...] = ()
    """How each later step's mean depends on where the next window's paths start."""
    published: bool = True
    """Whether the run began with the published method, which it then keeps."""

    @property
    def oldest(self) -> float:
        """The first time that has no estimate yet."""
        return self.times[0] if self.settled.index else self.settled.time


class MultiStepCGDA(Filter[MultiStepBelief]):
    """Recovers a layered state from the top down; the posterior is a `GaussianMixture`.

    The `first` filter recovers the top layer v1 from the observations y, and N paths of it are
    drawn by backward sampling. Given each path the layer below is Gaussian, in closed form, so

        p(v2 | y) ≈ (1 / N) sum_n p(v2 | path n of v1)

    (section 2c of Wang, Chen and Qi, arXiv:2412.11042). With more layers, v2 is sampled in turn.
    The estimate holds all layers, top first. A long record is sampled in windows that overlap by a
    quarter, so memory does not grow with it.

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
    ) -> None:
        self.first, top = first, as_first_step(first)
        self.needs_tuning = first.needs_tuning
        self.models = tuple(models) if isinstance(models, Sequence) else (models,)
        forms = covariance if isinstance(covariance, Sequence) else [covariance] * len(self.models)
        if not self.models or len(forms) != len(self.models):
            raise InputError("Give one model, and one covariance if several, for each lower layer.")
        self.lag = None if lag is None else require_positive("lag", lag, or_zero=True)
        self.members = require_count("members", members)
        self.numerics = numerics or (top.numerics if covariance is None else "fast")
        self.inflation, self.smooth, self.layer_sizes = inflation, smooth, layer_sizes
        self.published, self._forms = published or self.numerics == "euler", tuple(forms)
        self._built: dict[bool, Stages] = {}
        self._stages(self.published)  # which checks the arguments

    @property
    def stages(self) -> tuple[KalmanFilter, ...]:
        """The filter of each step."""
        return self._stages(self.published)

    def _stages(self, published: bool) -> Stages:
        if published not in self._built:
            top, later = as_first_step(self.first), []
            for model, form in zip(self.models, self._forms, strict=True):
                allowance = Allowance(model) if published else for_paths(model, top.model)
                later.append(LaterStep.of(allowance, self.numerics, form, self.inflation))
            self._built[published] = (top, *later)
        return self._built[published]

    def with_settings(self, **settings: object) -> Self:
        return super().with_settings(**settings, _built={})

    def conform(self, observation: Tensor, prior: Prior) -> Tensor:
        return self.stages[0].conform(observation, prior)

    def initialise(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> MultiStepBelief:
        priors, sizes = self.split(prior)
        beliefs = [self.stages[0].initialise(time, observation, priors[0], None)]
        known = beliefs[0].mean[None, ..., :0]  # the layers above a step: none so far
        window = self._window(known.shape[:-1].numel() * sum(sizes[:-1]) * known.itemsize)
        seed = 0 if generator is None else draw_seed(generator)
        draws, paths, regressions = seeded(known, seed), [], []
        for n, (stage, own) in enumerate(zip(self.stages[1:], priors[1:], strict=True)):
            above = beliefs[n].mean
            if self.lag == 0 or not self.published:
                # The members branch at the top layer. Below it, each draws one path of its own.
                drawn = beliefs[n].gaussian.sample(1 if n else self.members, draws)
                paths.append(drawn[0] if n else drawn)
                above = above if self.published else paths[n]
            known = join([known, above[..., : sizes[n]]])
            known = known.expand(self.members, *known.shape[1:])
            regression = None
            if isinstance(prior, Gaussian) and not self.published:
                own, regression = given_leading(prior, known.shape[-1])
            belief = stage.initialise(time, stage.conform(known, own), own, None)
            if regression is not None:
                regression = regression.like(known)
                belief = shifted(belief, regression.shift(known))
                regression = replace(regression, anchor=known)
            beliefs.append(belief)
            regressions.append(regression)
        settled = FilterState(
            index=0, time=time, dt=0.0, observation=observation, belief=tuple(beliefs)
        )
        begun = MultiStepBelief(settled, sizes, seed, window, published=self.published)
        if self.lag == 0:
            return replace(begun, paths=tuple(map(to_real, paths)))
        return replace(begun, regressions=tuple(regressions))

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
                    "cover every layer, top first; give layer_sizes if they differ."
                )
            return [prior.part(start, total) for start in accumulate((0, *sizes[:-1]))], sizes
        if not isinstance(prior, Sequence) or not all(isinstance(p, Gaussian) for p in prior):
            raise InputError("The prior must be a cgfilter.Gaussian, or one for each step.")
        hidden = [p.mean.shape[-1] for p in prior]
        sizes = tuple(self.layer_sizes or hidden)
        if not len(hidden) == len(sizes) == layers or any(map(int.__gt__, sizes, hidden)):
            raise InputError(f"Give {layers} priors, each at least as large as its layer.")
        return list(prior), (*sizes[:-1], hidden[-1])

    def assimilate(self, belief: MultiStepBelief, step: Step) -> MultiStepBelief:
        if belief.paths is None:
            times, values = (*belief.times, step.end), (*belief.values, step.after)
            return replace(belief, times=times, values=values)
        beliefs, paths = step_forward(
            self._stages(belief.published),
            belief.sizes,
            (belief.settled.belief, belief.paths),
            step,
            seeded(step.after, belief.seed, step.index + 1),
            corrected=not belief.published,
        )
        return replace(belief, settled=state_after(step, beliefs), paths=paths)

    def distribution(self, belief: MultiStepBelief) -> GaussianMixture:
        """Every layer's filter at the last settled time."""
        stages, settled = self._stages(belief.published), belief.settled
        first, *later = (own.gaussian for own in settled.belief)
        laws = zip([stages[0].as_reported(first, settled), *later], belief.sizes, strict=True)
        return _mixture(stages, [law.part(0, size) for law, size in laws])

    def settle(self, state: FilterState[MultiStepBelief], emit: Callback) -> MultiStepBelief:
        if self.lag == 0:
            return super().settle(state, emit)
        belief = state.belief
        limit = math.inf if self.lag is None else self.lag * (1 + _LAG_ROUNDING)
        # After a long step, the newest observation is beyond the lag of some that still wait.
        while (earlier := len(belief.times) - 1) > 0 and state.time - belief.oldest > limit:
            belief = self._sample_backward(belief, min(self._due(belief), earlier), emit, earlier)
        if len(belief.times) >= belief.window + belief.window // _OVERLAP_PARTS:
            return self._sample_backward(belief, belief.window, emit)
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
        base, stages = belief.settled, self._stages(belief.published)
        times = [base.time, *belief.times[:reach]]
        values = torch.stack([base.observation, *belief.values[:reach]])
        observed = steps = split_steps(times, values, base.dt, base.index, seen=base.seen)
        beliefs, paths, ends = list(base.belief), None, []
        layers: list[Iterator[Gaussian]] = []
        for n, stage in enumerate(stages):
            last = n == len(self.models)
            if last and not self.smooth:
                layers.append(_filtered(stage, beliefs, steps[:count]))
                break
            # The members branch at the top layer, and nothing observes paths of the last.
            branches = self.members if n == 0 else 1
            draws = 0 if last else branches
            seed = derive_seed(belief.seed, n)
            tape = forward_pass(stage, base.holding(beliefs[n]), steps, draws, mark=count)
            marks = (base.index, base.index + count)
            marginals, drawn, whole = _draw(tape, belief.sizes[n], draws, seed, marks)
            beliefs[n] = tape.marked
            layers.append(iter(marginals[: count + 1]))
            if last:
                break
            if paths is not None:
                drawn = torch.cat([paths, drawn.squeeze(1)], -1)
                whole = torch.cat([paths[[0, count]], whole.squeeze(1)], -1)
            paths = drawn
            steps = split_steps(times, paths, base.dt, base.index)  # the next stage's observations
            ends.append(whole[1])
            # The next stage's mean was given where the paths stood before; these start elsewhere.
            if belief.regressions and (regression := belief.regressions[n]):
                beliefs[n + 1] = shifted(beliefs[n + 1], regression.shift(whole[0]))
        for n, parts in enumerate(zip(*layers, strict=True)):
            if n or base.index == 0:  # a later window starts at a time that has its estimate
                emit(Estimate(base.index + n, times[n], _mixture(stages, parts)))
        if not count:
            return belief
        stages[-1].verify(beliefs[-1], times[count])
        return replace(
            belief,
            settled=state_after(observed[count - 1], tuple(beliefs)),
            times=belief.times[count:],
            values=belief.values[count:],
            regressions=self._rejoining(belief, beliefs, ends),
        )

    def _rejoining(
        self, belief: MultiStepBelief, beliefs: Sequence[KalmanBelief], ends: Sequence[Tensor]
    ) -> tuple[Regression, ...]:
        """After a short lag, the next window's paths do not start where these `ends` are.

        The first step's covariance says what that means below, if the models agree about it.
        """
        joint = beliefs[0].gaussian
        _, *later = self._stages(belief.published)
        hidden = [sum(belief.sizes[n:]) for n in range(len(beliefs))]
        if (
            self.lag is None
            or belief.published
            or joint.matrix.size > _REJOINED
            or [own.mean.shape[-1] for own in beliefs] != hidden
            or any(stage.model is not own for stage, own in zip(later, self.models, strict=True))
        ):
            return ()
        pairs = zip(beliefs[1:], ends, strict=True)
        return tuple(on_whole_draw(joint, own.gaussian, end) for own, end in pairs)


def _filtered(
    stage: KalmanFilter, beliefs: list[KalmanBelief], steps: Sequence[Step]
) -> Iterator[Gaussian]:
    """The last step's estimate at each time, advancing its belief in `beliefs`."""
    yield beliefs[-1].gaussian
    beliefs[-1] = yield from stage.filtered(beliefs[-1], steps)


def _mixture(stages: Stages, layers: Sequence[Gaussian]) -> GaussianMixture:
    """The layers side by side. The top one is the same for every member."""
    _, *later = stages
    below = (stage.reported(layer) for stage, layer in zip(later, layers[1:], strict=True))
    matrix = Independent(tuple(layer.matrix for layer in layers))
    return GaussianMixture(Gaussian(join([layers[0].mean, *below]), matrix))


def _draw(
    tape: Tape | ChunkTape, size: int, count: int, seed: int, marks: tuple[int, int]
) -> tuple[list[Gaussian], Tensor, Tensor]:
    """A layer's smoothed marginals and its paths (time, count, *batch, size), first time first.

    Last come the draws of the whole hidden state at the two indices `marks`.
    """
    marginals, paths, whole = [], [], {}
    for estimate, drawn in walk_back(tape, smooth=True, count=count, seed=seed):
        assert estimate is not None and isinstance(estimate.distribution, Gaussian)
        layer = estimate.distribution.part(0, size)
        matrix = layer.matrix.packed().compact(1, layer.mean.is_complex())
        marginals.append(Gaussian(layer.mean, matrix))
        paths.append(drawn[..., :size].clone())
        if estimate.index in marks:
            whole[estimate.index] = drawn
    return marginals[::-1], torch.stack(paths[::-1]), torch.stack([whole[n] for n in marks])
