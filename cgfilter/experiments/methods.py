"""The filter that a configuration asks for."""

from dataclasses import asdict
from typing import Any

import torch

from cgfilter.config.settings import CovarianceSettings, Settings
from cgfilter.core.covariance import (
    CovarianceForm,
    DenseCovariance,
    PerModeCovariance,
    SharedCovariance,
)
from cgfilter.core.errors import InputError
from cgfilter.core.filter import Filter
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman import KalmanFilter
from cgfilter.core.storable import from_tree, to_tree
from cgfilter.experiments.problems.problem import Problem
from cgfilter.experiments.problems.records import Record
from cgfilter.filters.constant_covariance import ConstantCovarianceCGDA
from cgfilter.filters.multi_step import MultiStepCGDA
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.fitting.search import tune
from cgfilter.fitting.tuned import TunedFilter
from cgfilter.flows.qg import QGFlow
from cgfilter.io.console import progress_bar, say
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble import ExtendedFilter
from cgfilter.qg.nonlinear import NonlinearFilter

_USUAL_TRIALS = 10
# Sampled paths are rougher than the QG model allows. With two hidden layers the second step takes
# that for signal, and loses to one-step. Tuning chose this on qg_three_layer's training stretch.
_DEEP_INFLATION = 64.0


def build_form(settings: CovarianceSettings) -> CovarianceForm | None:
    """The named covariance, or None to let the model choose."""
    refresh = settings.refresh or 1
    return {
        "auto": None,
        "dense": DenseCovariance(refresh, sampler="per_mode"),
        "shared": SharedCovariance(refresh, sampler="per_mode"),
        "per_mode": PerModeCovariance(refresh),
    }[settings.covariance]


def build_prior(settings: Settings, problem: Problem) -> Gaussian:
    """Where the filter starts."""
    prior = problem.climatology
    if settings.initial == "truth":
        truth = problem.record.piece(0).truth
        assert truth is not None
        prior = Gaussian.diagonal(truth[0], 0.0)
    return prior._part(problem.known, prior.mean.shape[-1]) if problem.known else prior


def build_filter(settings: Settings, problem: Problem) -> Filter[Any]:
    """The configured filter, with whatever it needs fitted on the training stretch."""
    options = settings.filter
    layered = options.name in ("multi_step", "constant_covariance")
    if problem.known and (options.tune or options.name not in ("one_step", "multi_step")):
        raise InputError(
            "With observations.kind=upper_layer, use filter=one_step or multi_step, untuned. "
            "For the others, observe the upper layer with gauges.grid."
        )
    method: Filter[Any]
    if layered and not problem.known:
        top = options.first
        method = _layered(settings, problem, _causal(settings, problem, top, None))
    else:
        top = "one_step" if layered else options.name
        method = _causal(settings, problem, top, options.inflation)
    if not (top != "one_step" if options.tune is None else options.tune):
        return method
    if options.inflation is not None:
        raise InputError(
            "Tuning fits the inflation. To set filter.inflation, add filter.tune=false."
        )

    def fit(record: Record) -> Any:
        observations, truth = record.whole()
        assert truth is not None
        say("Tuning the filter by about ten runs over the training stretch. The result is cached.")
        with progress_bar("Tune (runs)", _USUAL_TRIALS) as advance:
            tuned = tune(
                method, observations, truth, problem.climatology, progress=lambda: advance(1)
            )
        return to_tree(tuned.tuning)

    key = {**asdict(options), "tune": True, "numerics": asdict(settings.numerics)}
    if not layered:
        key |= {"members": None, "lag": None, "first": None, "smooth": None}
    return TunedFilter(method, from_tree(problem.training.fitted("tuning", key, fit)))


def _flow(problem: Problem) -> QGFlow | None:
    flow = getattr(next(iter(problem.lower), None), "flow", None)
    return flow if isinstance(flow, QGFlow) else None


def _causal(
    settings: Settings, problem: Problem, name: str, inflation: float | None
) -> KalmanFilter:
    numerics, model, flow = settings.numerics, problem.model, _flow(problem)
    own: dict[str, Any] = {} if inflation is None else {"inflation": inflation}
    if name == "one_step":
        form = build_form(numerics.first)
        return OneStepCGDA(model, numerics=numerics.name, covariance=form, **own)
    if not isinstance(model, LinearEigenmodeLSM) or flow is None:
        raise InputError(
            f"The {name} filter forecasts with the QG flow; this model needs one_step."
        )
    if numerics.name != "fast" and name == settings.filter.name:
        raise InputError(f"The {name} filter has no numerics={numerics.name}; use numerics=fast.")
    if name == "nonlinear":
        return NonlinearFilter(model, flow, **own)
    options = settings.filter
    return ExtendedFilter(
        model, flow, size=options.ensemble, localisation=options.localisation, **own
    )


def _layered(settings: Settings, problem: Problem, first: KalmanFilter) -> MultiStepCGDA:
    options, numerics = settings.filter, settings.numerics
    if not problem.lower:
        raise InputError(
            f"filter={options.name} needs a model for each lower layer in model.lower. "
            "Add them, or use filter=one_step."
        )
    deep = len(problem.lower) > 1 and _flow(problem) is not None
    shared: dict[str, Any] = {
        "members": options.members,
        "inflation": options.inflation or (_DEEP_INFLATION if deep else 1.0),
        "layer_sizes": problem.layer_sizes,
    }
    timing: dict[str, Any] = {"smooth": options.smooth, "lag": options.lag}
    if options.name == "multi_step":
        later = build_form(numerics.later)
        return MultiStepCGDA(
            first, problem.lower, numerics=numerics.name, covariance=later, **shared, **timing
        )

    def fit(record: Record) -> Any:
        say("Averaging the covariance over the training stretch.")
        unfitted = ConstantCovarianceCGDA(first, problem.lower, **shared)
        generator = torch.Generator().manual_seed(0)
        return to_tree(unfitted.fit(record.whole()[0], problem.climatology, generator).covariances)

    key = {**shared, "numerics": numerics.name, "first": [options.first, asdict(numerics.first)]}
    covariances = from_tree(problem.training.fitted("constant_covariance", key, fit))
    return ConstantCovarianceCGDA(first, problem.lower, covariance=covariances, **shared, **timing)
