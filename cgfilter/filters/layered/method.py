"""The one-step, multi-step and constant-covariance filters of a `LayeredModel`."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import InputError, NumericalError
from cgfilter.core.filter import Callback, Filter, FilterState, Prior
from cgfilter.core.gaussian import Distribution, Gaussian
from cgfilter.core.observations import Observations, Step
from cgfilter.core.posterior import Estimate, Posterior
from cgfilter.core.storable import storable
from cgfilter.core.tensors import ArrayLike, derive_seed, draw_seed, like, to_real
from cgfilter.filters.layered.chain import Chain, ChainState
from cgfilter.filters.layered.report import Findings, LayerAllowance, Reporter
from cgfilter.filters.layered.sensors import Seen

_OFF_STEP = 0.02  # of a step: what a time may be off by, as after rounding to float32
_LOOKAHEADS_PER_WINDOW = 8  # so a seventh of the first step's work is done twice
_MEMORIES_AHEAD = 2  # what is seen later than this says next to nothing
_LONGEST_LOOKAHEAD = 256  # steps
_LONGEST_WINDOW = 1024
_FEWEST_RENEWALS = 4  # in a window, whatever they take
_CAUSAL_STEPS = 32  # of a long gap, that a filter without a lag takes at once
_WINDOW_BYTES = 2**30  # of covariances: a window with many gaps or changes is cut short
_LEAST_VARIANCE = 1e-12  # of the history's: a prior that is certain can still be factored


@storable("layered_moment")
@dataclass(frozen=True, eq=False)
class Moment:
    """One time of the model's clock, with what was seen then, (record, observed)."""

    time: float
    index: int | None
    """Among the observations; None between two of them, or once its estimate is given."""
    values: Tensor
    error: Tensor | None
    renews: bool = True
    """Whether it needs covariances of its own."""

    def seen(self, record: int) -> Seen:
        """By one record of the batch."""
        return self.values[record], None if self.error is None else self.error[record]


@storable("layered_belief")
@dataclass(frozen=True, eq=False)
class LayeredBelief:
    """The state of each record of the batch at the first of `moments`, and all that came since."""

    chains: tuple[ChainState, ...]
    moments: tuple[Moment, ...]
    batch: tuple[int, ...]


class LayeredCGDA(Filter[LayeredBelief]):
    """What `Setup.filter` builds. Its posterior is of the model's whole state.

    Observations may be any whole number of the model's steps apart.

    Args:
        chain: Its steps.
        dt: The model's step.
        memory: The steps for which the top layer remembers: how far a smoother looks ahead.
        lag: An estimate is settled within this time of its own, and has seen half of it.
        allowances: For each layer.
    """

    honours_error = True

    def __init__(
        self,
        chain: Chain,
        dt: float,
        memory: int,
        lag: float | None,
        allowances: tuple[LayerAllowance, ...],
    ) -> None:
        self.chain, self.dt, self.memory, self.lag = chain, dt, memory, lag
        self.allowances = allowances
        self._reporter = Reporter(chain.basis, allowances, bool(chain.later))
        renewal_bytes = 2 * chain.first.noise.nbytes
        self._most_renewals = max(_FEWEST_RENEWALS, _WINDOW_BYTES // renewal_bytes)
        self._lookahead = min(_MEMORIES_AHEAD * memory, _LONGEST_LOOKAHEAD) if chain.smooth else 0
        self._window = min(_LOOKAHEADS_PER_WINDOW * self._lookahead, _LONGEST_WINDOW)
        if lag is not None and (steps := math.floor(lag / dt + _OFF_STEP)) < self._window:
            self._window, self._lookahead = steps, (steps + 1) // 2

    def smooth(
        self,
        observations: Observations,
        prior: Gaussian,
        *,
        every: int = 1,
        callback: Callback | None = None,
    ) -> Posterior:
        """Like `run`, with every layer given the later observations too."""
        chain = replace(self.chain, smooth=True, smooth_last=True)
        method = LayeredCGDA(chain, self.dt, self.memory, None, self.allowances)
        return method.run(observations, prior, every=every, callback=callback)

    def forecast(
        self,
        posterior: Posterior | FilterState[LayeredBelief],
        times: ArrayLike,
        *,
        members: int = 200,
        generator: torch.Generator | None = None,
    ) -> Posterior:
        """The filter goes on without observations, to `times` that are whole steps ahead."""
        state = posterior.state if isinstance(posterior, Posterior) else posterior
        start = replace(state, dt=self.dt) if isinstance(state, FilterState) else posterior
        return super().forecast(start, times, members=members, generator=generator)

    def conform(self, observation: Tensor, prior: Prior) -> Tensor:
        observation = super().conform(observation, prior)
        return observation.to(self.chain.basis.mean.device)

    @torch.no_grad()
    def initialise(
        self,
        time: float,
        observation: Tensor,
        prior: Prior,
        generator: torch.Generator | None,
        error: Tensor | None = None,
    ) -> LayeredBelief:
        batch, moment = observation.shape[:-1], _moment(time, 0, observation, error)
        self.chain.first.sensor.check(moment.values[0])
        seed = 0 if generator is None else draw_seed(generator)
        chains = tuple(
            self.chain.start(own, moment.seen(n), derive_seed(seed, n))
            for n, own in enumerate(self._in_coordinates(prior, batch))
        )
        return LayeredBelief(chains, (moment,), tuple(batch))

    def assimilate(self, belief: LayeredBelief, step: Step) -> LayeredBelief:
        steps = round(step.dt / self.dt)
        if steps < 1 or abs(step.dt / self.dt - steps) > _OFF_STEP:
            raise InputError(
                f"The observations at t={step.time:g} and t={step.end:g} are not a whole number of "
                f"steps of {self.dt:g} apart. Calibrate with a dt that divides their intervals."
            )
        last = _moment(step.end, step.index + 1, step.after, step.error)
        before = belief.moments[-1]
        changed = self.chain.first.sensor.differs(
            (before.values, before.error), (last.values, last.error)
        )
        last = replace(last, renews=steps > 1 or changed)
        between = (
            Moment(step.time + n * self.dt, None, torch.nan * last.values, None)
            for n in range(1, steps)
        )
        return replace(belief, moments=(*belief.moments, *between, last))

    def settle(self, state: FilterState[LayeredBelief], emit: Callback) -> LayeredBelief:
        belief = state.belief
        while window := self.next_window([moment.renews for moment in belief.moments[1:]]):
            belief = self._settled(belief, *window, emit)
        return belief if self._window else self.flush(state.holding(belief), emit)

    def next_window(self, renews: Sequence[bool]) -> tuple[int, int] | None:
        """How many pending steps to settle at once, and how many to look at for that.

        Args:
            renews: Whether each pending step needs covariances of its own.

        Returns:
            None, if they must wait for more.
        """
        if not self._window:
            steps = min(len(renews), _CAUSAL_STEPS)
            return (steps, steps) if steps else None
        if sum(renews[: self._window]) > self._most_renewals:
            reach = bisect_right(list(accumulate(renews)), self._most_renewals)
            return reach - min(self._lookahead, reach // 2), reach
        if len(renews) < self._window:
            return None
        return max(1, self._window - self._lookahead), self._window

    def laws(
        self, records: Sequence[Findings], times: Sequence[int], batch: tuple[int, ...] = ()
    ) -> Iterator[Distribution]:
        """The posterior at these `times` of a window, from the findings of each record."""
        return self._reporter.laws(records, times, torch.Size(batch))

    def flush(self, state: FilterState[LayeredBelief], emit: Callback) -> LayeredBelief:
        belief, pending = state.belief, len(state.belief.moments) - 1
        if not pending and belief.moments[0].index is None:
            return belief
        return self._settled(belief, pending, pending, emit)

    def distribution(self, belief: LayeredBelief) -> Distribution:
        """At the last settled time."""
        return next(self.laws(self._windows(belief, 0, 0)[1], [0], belief.batch))

    def verify(self, belief: LayeredBelief, time: float) -> None:
        for chain in belief.chains:
            means = [chain.first.rows, *(own.rows for own in chain.later)]
            if not all(bool(rows.isfinite().all()) for rows in means):
                raise NumericalError(f"The filter diverged before t={time:g}. {self.remedy()}")

    def remedy(self) -> str:
        others = "one_step or ensemble" if self.chain.later else "ensemble"
        return f"Start from setup.prior, calibrate on a history like the record, or use {others}."

    @torch.no_grad()
    def _windows(
        self, belief: LayeredBelief, count: int, reach: int
    ) -> tuple[tuple[ChainState, ...], tuple[Findings, ...]]:
        moments = belief.moments[: reach + 1]
        times = torch.tensor([m.time for m in moments], dtype=torch.float64, device="cpu")
        results = [
            self.chain.window(chain, times, [moment.seen(n) for moment in moments], count)
            for n, chain in enumerate(belief.chains)
        ]
        return tuple(own[0] for own in results), tuple(own[1] for own in results)

    def _settled(
        self, belief: LayeredBelief, count: int, reach: int, emit: Callback
    ) -> LayeredBelief:
        """`emit` the estimates of the first `count` pending steps, given `reach` of them."""
        chains, findings = self._windows(belief, count, reach)
        kept = (replace(belief.moments[count], index=None), *belief.moments[count + 1 :])
        after = LayeredBelief(chains, kept, belief.batch)
        if self._window:
            self.verify(after, kept[0].time)
        due = {n: m for n, m in enumerate(belief.moments[: count + 1]) if m.index is not None}
        laws = self.laws(findings, list(due), belief.batch)
        for moment, law in zip(due.values(), laws, strict=True):
            assert moment.index is not None
            emit(Estimate(moment.index, moment.time, law))
        return after

    def _in_coordinates(self, prior: Prior, batch: torch.Size) -> Sequence[tuple[Tensor, Tensor]]:
        """The mean and covariance of z, for each record of the batch."""
        basis = self.chain.basis
        fits = isinstance(prior, Gaussian) and prior.mean.shape[-1:] == basis.mean.shape
        if not (fits and isinstance(prior, Gaussian) and prior.matrix.size == len(basis.remainder)):
            raise InputError(
                f"The prior must be one Gaussian of the whole state, {len(basis.mean)} entries of "
                f"{basis.mean.dtype}, such as setup.prior."
            )
        means = basis.project(like(prior.mean, basis.mean) - basis.mean).expand(*batch, -1)
        duals = like(torch.block_diag(*basis.duals).T, to_real(prior.mean))
        rows = duals.view(basis.rank, *(1,) * (prior.mean.ndim - 1), -1)
        products = prior.matrix.apply(rows.expand(-1, *prior.mean.shape[:-1], -1))
        covariance = basis.project(products.to(basis.mean.device)).movedim(0, -2)
        covariance = linalg.clip_positive(covariance) + _LEAST_VARIANCE * basis.identity()
        covariances = covariance.expand(*batch, -1, -1).reshape(-1, basis.rank, basis.rank)
        return list(zip(means.reshape(-1, basis.rank), covariances, strict=True))


def _moment(time: float, index: int, values: Tensor, error: Tensor | None) -> Moment:
    shape = (-1, values.shape[-1])
    return Moment(
        time, index, values.reshape(shape), None if error is None else error.reshape(shape)
    )
