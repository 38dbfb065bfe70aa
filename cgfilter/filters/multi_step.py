"""Multi-step conditional Gaussian data assimilation."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import torch
from torch import Tensor

from cgfilter.core.backward import Tape, walk_back
from cgfilter.core.composites import Independent, join
from cgfilter.core.covariance import CovarianceForm
from cgfilter.core.errors import InputError, require_count, require_positive
from cgfilter.core.filter import Callback, Filter, FilterState, Prior
from cgfilter.core.gaussian import Gaussian, GaussianMixture
from cgfilter.core.kalman import KalmanFilter, KalmanState
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Step, split_steps
from cgfilter.core.posterior import Estimate
from cgfilter.core.storable import storable
from cgfilter.core.tensors import derive_seed, draw_seed, from_real, seeded, to_real

_WINDOW_BYTES = 2**26  # of sampled paths
_SHORTEST_WINDOW = 250
_LONGEST_WINDOW = 20_000
_PATH_BYTES = 2**32


class _LaterStep(KalmanFilter):
    """Filters the deeper layers, given sampled paths of those above."""

    _members = True


@storable("multi_step_state")
@dataclass(frozen=True, eq=False, kw_only=True)
class MultiStepState(FilterState):
    """Each step's belief at the last settled time, and the observations since."""

    _beliefs: tuple[KalmanState, ...] = field(repr=False)
    _sizes: tuple[int, ...] = field(repr=False)
    _seed: int = field(repr=False)
    _window: int = field(repr=False)
    _times: tuple[float, ...] = field(default=(), repr=False)
    _values: tuple[Tensor, ...] = field(default=(), repr=False)
    _paths: Sequence[Tensor] | None = field(default=None, repr=False)
    """In forward sampling, where the real paths of each step but the last now stand."""

    @property
    def _pointwise(self) -> Tensor | None:
        means = [belief._pointwise for belief in self._beliefs]
        return None if any(mean is None for mean in means) else means[1]


class MultiStepCGDA(Filter[MultiStepState]):
    """Recovers a layered state from the top down; the posterior is a `GaussianMixture`.

    The `first` filter recovers the top layer, and `members` paths are drawn from it by backward
    sampling. `models[i]` then takes paths of the layers 0 to i as its observed state and recovers
    the layers below, whose top one is sampled in turn. The estimate holds all layers, top first.

    The prior is one Gaussian over all layers, of equal size unless `layer_sizes` says otherwise;
    each step then has its own layer and all deeper ones hidden. Or it is one Gaussian for each
    step's hidden state, which begins with that step's layer and by default is just that.

    Every layer but the last reports its smoother. The last is filtered, or with `smooth` smoothed.
    `numerics`, `covariance` (one form, or one for each model) and `inflation` are as in
    `OneStepCGDA`, for the later steps. `numerics` defaults to that of `first`.

    A long record is sampled in windows that overlap by a quarter, so memory does not grow with it.
    With a `lag` the method is online: an estimate is settled within that time of its own, and has
    seen at least half of it. With `lag=0` paths are sampled forward, and every layer is filtered.
    """

    def __init__(
        self,
        first: KalmanFilter,
        models: ConditionalGaussianModel | Sequence[ConditionalGaussianModel],
        *,
        members: int = 16,
        numerics: str | None = None,
        covariance: CovarianceForm | Sequence[CovarianceForm | None] | None = None,
        inflation: float = 1.0,
        smooth: bool = False,
        lag: float | None = None,
        layer_sizes: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(first, KalmanFilter):
            raise InputError(
                "The first step must be a filter that draws paths: OneStepCGDA(model)."
            )
        self.first = first
        self.models = tuple(models) if isinstance(models, Sequence) else (models,)
        forms = covariance if isinstance(covariance, Sequence) else [covariance] * len(self.models)
        if not self.models or len(forms) != len(self.models):
            raise InputError("Give one model, and one covariance if several, for each lower layer.")
        self.lag = None if lag is None else require_positive("lag", lag, or_zero=True)
        self.members = require_count("members", members)
        self.numerics = numerics or (first.numerics if covariance is None else "fast")
        self.inflation, self.smooth, self.layer_sizes = inflation, smooth, layer_sizes
        self._later = [
            _LaterStep(model, numerics=self.numerics, covariance=form, inflation=inflation)
            for model, form in zip(self.models, forms, strict=True)
        ]

    def _start(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> MultiStepState:
        priors, sizes = self._split(prior)
        beliefs = [self.first._start(time, observation, priors[0], None)]
        known = beliefs[0]._mean[None, ..., :0]
        path_bytes = self.members * known.shape[:-1].numel() * sum(sizes[:-1]) * known.itemsize
        window = min(max(_WINDOW_BYTES // path_bytes, _SHORTEST_WINDOW), _LONGEST_WINDOW)
        if 3 * window * path_bytes > _PATH_BYTES:
            raise InputError(
                f"The paths of {self.members} members would take "
                f"{3 * window * path_bytes / 2**30:.1f} GB, and the limit is 4. Use fewer members."
            )
        for step, own, size in zip(self._later, priors[1:], sizes, strict=False):
            known = join([known, beliefs[-1]._mean[..., :size]])
            known = known.expand(self.members, *known.shape[1:])
            beliefs.append(step._start(time, known, own, None))
        state = MultiStepState(
            index=0,
            time=time,
            _dt=0.0,
            _observation=beliefs[0]._observation,
            _beliefs=tuple(replace(belief, estimates=()) for belief in beliefs),
            _sizes=sizes,
            _seed=0 if generator is None else draw_seed(generator),
            _window=window,
        )
        if self.lag != 0:
            return state
        draws, paths = seeded(known, state._seed), []
        for n, belief in enumerate(beliefs[:-1]):
            drawn = belief._belief.sample(1 if n else self.members, draws)
            paths.append(to_real(drawn[0] if n else drawn))
        return replace(state, _paths=paths, estimates=(_filtered_estimate(state),))

    def _split(self, prior: Prior) -> tuple[list[Gaussian], tuple[int, ...]]:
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
            return [prior._part(start, total) for start in accumulate((0, *sizes[:-1]))], sizes
        if not isinstance(prior, Sequence) or not all(isinstance(p, Gaussian) for p in prior):
            raise InputError("The prior must be a cgfilter.Gaussian, or one for each step.")
        hidden = [p.mean.shape[-1] for p in prior]
        sizes = tuple(self.layer_sizes or hidden)
        if not len(hidden) == len(sizes) == layers or any(map(int.__gt__, sizes, hidden)):
            raise InputError(f"Give {layers} priors, each at least as large as its layer.")
        return list(prior), (*sizes[:-1], hidden[-1])

    def _advance(self, state: MultiStepState, step: Step, emit: Callback) -> MultiStepState:
        state = replace(
            state,
            index=state.index + 1,
            time=step.end,
            _dt=step.dt,
            _observation=step.after,
        )
        if self.lag == 0:
            state = self._forward(state, step)
            emit(_filtered_estimate(state))
            return state
        if self.lag is not None:
            limit = self.lag * (1 + 1e-9)
            while state._times and step.end - self._oldest(state) > limit:
                state = self._settle(state, self._due(state), emit)
        times, values = (*state._times, step.end), (*state._values, step.after)
        state = replace(state, _times=times, _values=values)
        if len(times) >= state._window + state._window // 4:
            return self._settle(state, state._window, emit)
        if self.lag is not None and step.end + step.dt - self._oldest(state) > limit:
            return self._settle(state, self._due(state), emit)
        return state

    @staticmethod
    def _oldest(state: MultiStepState) -> float:
        """The first time that has no estimate yet."""
        base = state._beliefs[0]
        return state._times[0] if base.index else base.time

    def _due(self, state: MultiStepState) -> int:
        """The pending steps within half a lag of the oldest, and at least one."""
        return max(1, bisect_right(state._times, self._oldest(state) + (self.lag or 0) / 2))

    def _forward(self, state: MultiStepState, step: Step) -> MultiStepState:
        """One step of every filter, each given the paths sampled forward by those above."""
        assert state._paths is not None
        generator = seeded(step.after, state._seed, state.index)
        beliefs, paths, ends = [], [], []
        for n, stage in enumerate([self.first, *self._later]):
            update = stage._update(state._beliefs[n], step)
            beliefs.append(update.state)
            if n < len(self._later):
                paths.append(stage._follow(update, state._paths[n], generator))
                both = from_real(
                    torch.stack([state._paths[n], paths[n]]), update.state._mean.is_complex()
                )
                ends.append(both[..., : state._sizes[n]])
                before, after = torch.cat(ends, -1)
                step = step._replace(before=before, after=after, complete=True)
        return replace(state, _beliefs=tuple(beliefs), _paths=paths)

    def _flush(self, state: MultiStepState, emit: Callback) -> MultiStepState:
        if self.lag == 0 or (state.index and not state._times):
            return state
        return self._settle(state, len(state._times), emit)

    def _verify(self, state: MultiStepState) -> None:
        for stage, belief in zip([self.first, *self._later], state._beliefs, strict=True):
            stage._verify(belief)

    def _settle(self, state: MultiStepState, count: int, emit: Callback) -> MultiStepState:
        """Sample over all pending steps, and give the estimates of the first `count`."""
        base = state._beliefs[0]
        times = [base.time, *state._times]
        steps = split_steps(times, torch.stack([base._observation, *state._values]), base._dt)
        beliefs, paths = list(state._beliefs), None
        layers: list[Iterator[Gaussian]] = []
        for n, stage in enumerate([self.first, *self._later]):
            last = n == len(self._later)
            if last and not self.smooth:
                layers.append(self._filtered(beliefs, steps[:count]))
                break
            tape = Tape(stage, beliefs[n], steps, mark=count)
            draws = 0 if last else self.members if n == 0 else 1
            marginals, drawn = _draw(tape, state._sizes[n], draws, derive_seed(state._seed, n))
            beliefs[n] = tape.marked
            layers.append(iter(marginals[: count + 1]))
            if not last:
                paths = drawn if paths is None else torch.cat([paths, drawn.squeeze(1)], -1)
                steps = split_steps(times, paths, base._dt)
        for n, parts in enumerate(zip(*layers, strict=True)):
            if n or base.index == 0:
                emit(Estimate(base.index + n, times[n], _mixture(parts)))
        pending = {"_times": state._times[count:], "_values": state._values[count:]}
        return replace(state, _beliefs=tuple(beliefs), **pending)  # type: ignore[arg-type]

    def _filtered(self, beliefs: list[KalmanState], steps: Sequence[Step]) -> Iterator[Gaussian]:
        """The last step's belief at each time, advancing it in `beliefs`."""
        yield beliefs[-1]._belief
        for step in steps:
            beliefs[-1] = self._later[-1]._update(beliefs[-1], step).state
            yield beliefs[-1]._belief
        self._later[-1]._verify(beliefs[-1])


def _mixture(layers: Sequence[Gaussian]) -> GaussianMixture:
    """The layers side by side. The top one is the same for every member."""
    matrix = Independent(tuple(layer._matrix for layer in layers))
    return GaussianMixture(Gaussian(join([layer.mean for layer in layers]), matrix))


def _filtered_estimate(state: MultiStepState) -> Estimate:
    layers = [
        b._belief._part(0, size) for b, size in zip(state._beliefs, state._sizes, strict=True)
    ]
    return Estimate(state.index, state.time, _mixture(layers))


def _draw(tape: Tape, size: int, count: int, seed: int) -> tuple[list[Gaussian], Tensor]:
    """A layer's smoothed marginals, and its paths (time, count, *batch, size), first time first."""
    marginals, paths = [], []
    for estimate, drawn in walk_back(tape, smooth=True, count=count, seed=seed):
        assert estimate is not None and isinstance(estimate.distribution, Gaussian)
        layer = estimate.distribution._part(0, size)
        matrix = layer._matrix.packed().compact(1, layer.mean.is_complex())
        marginals.append(Gaussian(layer.mean, matrix))
        paths.append(drawn[..., :size].clone())
    return marginals[::-1], torch.stack(paths[::-1])
