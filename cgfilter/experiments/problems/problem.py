"""An assimilation problem: everything but the choice of filter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field

import torch

from cgfilter.core.gaussian import Gaussian
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.storable import Tree
from cgfilter.evaluation.views import View
from cgfilter.experiments.problems.records import PiecewiseRecord
from cgfilter.fitting.layered.setup import Setup
from cgfilter.flows.qg import QGFlow
from cgfilter.io.store.cache import Cache
from cgfilter.models.observing import Observer


@dataclass(frozen=True)
class CalibratedOptions:
    """The keys under `model` that choose among the calibrated flow models."""

    correlated_noise: bool | None = None
    """By default true, except in the published method."""
    closure: bool = True


@dataclass(frozen=True, eq=False)
class Training:
    """A twin of the problem that shares no time with it, for what is fitted by running a filter."""

    record: Callable[[], PiecewiseRecord]
    key: dict[str, object]
    """What that record and the models depend on."""
    cache: Cache | None = None
    """Where fits are kept. None for a model of the user's, whose code may change unseen."""
    dt: float = math.inf
    """The record's time step, if it is a simulation at full resolution of the flow."""

    def fitted(
        self, kind: str, key: dict[str, object], fit: Callable[[PiecewiseRecord], Tree]
    ) -> Tree:
        """The tree that `fit` gives for the record, from the cache if it is there."""
        if self.cache is None:
            return fit(self.record())
        with torch.inference_mode():
            return self.cache.get(kind, {**self.key, **key}, lambda: fit(self.record()))


@dataclass(frozen=True, eq=False)
class Task:
    """What any filter is fed, starts from and is judged by."""

    view: View
    record: PiecewiseRecord
    climatology: Gaussian
    _: KW_ONLY
    known: int = 0
    """How many leading entries of the state are the observations themselves."""
    built_in: bool = False
    """Whether the models are the package's flow models, which never need autograd."""
    notes: list[str] = field(default_factory=list)

    def prior(self, initial: str) -> Gaussian:
        """Where a filter starts: from the "climatology" or the "truth"."""
        prior = self.climatology
        if initial == "truth":
            truth = self.record.piece(0).truth
            assert truth is not None
            prior = Gaussian.diagonal(truth[0], 0.0)
        return prior.part(self.known, prior.mean.shape[-1]) if self.known else prior


@dataclass(frozen=True, eq=False)
class LayeredProblem(Task):
    """A `LayeredModel`, whose `setup` makes the filters. `training` gives a twin to tune on."""

    setup: Setup
    observer: Observer
    training: Callable[[], PiecewiseRecord]
    store: Callable[[], None]
    """Stores what the setup has measured for its filters so far, so that a resumed run has it."""
    derived: dict[str, float]
    """By dotted key, the settings that were left to the model, with the values that they got."""


@dataclass(frozen=True, eq=False)
class Problem(Task):
    """`model` explains the observations; `lower` are the models of the later steps."""

    model: ConditionalGaussianModel
    lower: Sequence[ConditionalGaussianModel]
    training: Training
    layer_sizes: Sequence[int] | None = None
    flow: QGFlow | None = None
    """The equations of the whole hidden state, for the filters that forecast with them."""
    top_observed: bool = False
    """Whether `lower` read the observed variables too, as in `MultiStepCGDA`."""
    path_inflation: float | None = None
    """The published method's factor on the variance of sampled paths, where 1 is too little."""
    inflation: float | None = None
    """The linear filter's factor on the observations' variance, for what `model` leaves out."""
    inflated: ConditionalGaussianModel | None = None
    """The linear filter's model instead, where that factor is for only some of the observations."""
    published: "Callable[[], Problem] | None" = None
    """Makes this problem with the models of the published method, unless it has those."""
