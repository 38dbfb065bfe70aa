"""Multi-step data assimilation with a constant covariance in the later steps."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.filter import Callback, Filter, Prior, begin
from cgfilter.core.kalman.covariance import ConstantCovariance, CovarianceForm, Refresh
from cgfilter.core.kalman.scheme import Scheme
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.linalg.matrices import Packed
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Observations, Step
from cgfilter.core.posterior import Posterior
from cgfilter.filters.multi_step.belief import MultiStepBelief
from cgfilter.filters.multi_step.method import MultiStepCGDA

_OWN_TRAINING = 2000  # times at the head of a record that serve when there is no other
_FEWEST_TIMES = 8  # of a training record
_SPIN_UP_PARTS = 4  # the first of so many parts of it still remembers the prior, and is left out


class ConstantCovarianceCGDA(MultiStepCGDA):
    """`MultiStepCGDA` whose later steps move only their means, as 3D-Var does.

    Their covariances are long-run averages of the evolving ones. `fit` estimates them from a
    training record; if it was not called, `run` fits on the first 2,000 times of its own record.

    Args:
        first: The filter of the top layer. Its covariance still evolves.
        models: One for each lower layer, as in `MultiStepCGDA`.
        members: The number of sampled paths.
        covariance: The covariance to hold: one, or one for each model. By default it is fitted.
        inflation: The factor on the variance of the noise in the later steps' observed equations.
        smooth: Whether the last layer is smoothed rather than filtered.
        lag: The longest that an estimate waits for later observations, as in `MultiStepCGDA`.
        layer_sizes: The variables in each layer, top first. By default one prior is divided evenly.
        published: Whether to keep to the paper, as in `MultiStepCGDA`.
        top_observed: Whether the later steps read the observed variables too, likewise.
    """

    def __init__(
        self,
        first: Filter,
        models: ConditionalGaussianModel | Sequence[ConditionalGaussianModel],
        *,
        members: int = 16,
        covariance: ConstantCovariance | Sequence[ConstantCovariance] | None = None,
        inflation: float = 1.0,
        smooth: bool = False,
        lag: float | None = None,
        layer_sizes: Sequence[int] | None = None,
        published: bool = False,
        top_observed: bool = False,
    ) -> None:
        super().__init__(
            first,
            models,
            members=members,
            numerics="fast",
            covariance=covariance,
            inflation=inflation,
            smooth=smooth,
            lag=lag,
            layer_sizes=layer_sizes,
            published=published,
            top_observed=top_observed,
        )

    @property
    def covariances(self) -> tuple[ConstantCovariance, ...]:
        """One for each model, or none before `fit`."""
        forms = (step.covariance for step in self.stages[1:])
        return tuple(form for form in forms if isinstance(form, ConstantCovariance))

    def fit(
        self, observations: Observations, prior: Prior, generator: torch.Generator | None = None
    ) -> "ConstantCovarianceCGDA":
        """This filter with the covariances averaged over the last three quarters of a record.

        A large covariance keeps only its per-mode blocks. No true state is needed.

        Args:
            observations: The training record, with values (time, *batch, observed).
            prior: The state at its first time, as for `run`.
            generator: The source of the sampled paths' noise; by default a fixed seed.

        Returns:
            A new filter that holds those `covariances`.
        """
        if len(observations) < _FEWEST_TIMES:
            raise InputError(
                f"A constant covariance needs a record of at least {_FEWEST_TIMES} times to "
                "average."
            )
        evolving = MultiStepCGDA(
            self.first,
            self.models,
            members=self.members,
            numerics="fast",
            inflation=self.inflation,
            layer_sizes=self.layer_sizes,
            published=self.published,
            top_observed=self.top_observed,
        )
        state = begin(evolving, observations, prior, len(observations), generator)
        top, *lower = state.belief.settled.belief
        spin_up = len(observations) // _SPIN_UP_PARTS
        # Each later step keeps its own form, wrapped in one that sums what it reports.
        averages = [_Averaging(b.form.refresh, b.form, spin_up) for b in lower]
        watched = (replace(b, form=form) for b, form in zip(lower, averages, strict=True))
        settled = state.holding((top, *watched))
        state = state.holding(replace(state.belief, settled=settled))
        evolving.finish(evolving.feed(state, observations[1:], _ignore), _ignore)
        return self.holding([form.average() for form in averages])

    def holding(self, covariances: Sequence[ConstantCovariance]) -> "ConstantCovarianceCGDA":
        """This filter with the `covariances` of an earlier `fit`."""
        return ConstantCovarianceCGDA(
            self.first,
            self.models,
            members=self.members,
            covariance=covariances,
            inflation=self.inflation,
            smooth=self.smooth,
            lag=self.lag,
            layer_sizes=self.layer_sizes,
            published=self.published,
            top_observed=self.top_observed,
        )

    def run(
        self,
        observations: Observations,
        prior: Prior,
        *,
        every: int = 1,
        generator: torch.Generator | None = None,
        callback: Callback | None = None,
    ) -> Posterior:
        fitted = self if self.covariances else self.fit(observations[:_OWN_TRAINING], prior)
        return MultiStepCGDA.run(
            fitted, observations, prior, every=every, generator=generator, callback=callback
        )

    def initialise(
        self, time: float, observation: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> MultiStepBelief:
        if len(self.covariances) != len(self.models):
            raise InputError(
                "The covariances are not known yet: use the filter that fit() returns."
            )
        return super().initialise(time, observation, prior, generator)


def _ignore(_: object) -> None:
    pass


@dataclass
class _Sum:
    """The sum of some covariances, each times its number of steps; and the number of all."""

    weight: int = 0
    total: Packed | None = None


@dataclass(frozen=True, eq=False)
class _Averaging(CovarianceForm):
    """Another form, whose covariances it sums from the span that holds step `skip`."""

    inner: CovarianceForm = field(default=None)  # type: ignore[assignment]
    skip: int = 0
    _sum: _Sum = field(default_factory=_Sum)

    @property
    def shared(self) -> bool:  # type: ignore[override]
        return self.inner.shared

    @property
    def scheme(self) -> Scheme:
        return self.inner.scheme

    def advance(self, covariance: Packed, transition: Transition, span: int) -> Refresh:
        return self.inner.advance(covariance, transition, span)

    def renew(self, covariance: Packed, transition: Transition, step: Step, span: int) -> Refresh:
        fresh = self.inner.renew(covariance, transition, step, span)
        tally = self._sum
        if step.index <= self.skip:  # of the spans that begin by then, only the last counts
            tally.weight, tally.total = 0, None
        reported = fresh.reported.compact(*transition.layout)
        data = reported.data.mean(0) * span  # over the members
        tally.total = reported.holding(data if tally.total is None else tally.total.data + data)
        tally.weight += span
        return fresh

    def average(self) -> ConstantCovariance:
        total = self._sum.total
        assert total is not None
        return ConstantCovariance(matrix=total.holding(total.data / self._sum.weight))
