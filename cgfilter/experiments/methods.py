"""The filter that a configuration asks for, built for a problem and fitted on its training twin."""

from dataclasses import asdict, replace
from functools import singledispatch

import torch

from cgfilter.config.filter import SECTION_DEFAULTS, FilterSettings
from cgfilter.config.settings import CovarianceSettings, NumericsSettings
from cgfilter.core.errors import InputError
from cgfilter.core.filter import Filter
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.covariance import (
    CovarianceForm,
    DenseCovariance,
    PerModeCovariance,
    SharedCovariance,
)
from cgfilter.core.storable import Tree, from_tree, to_tree
from cgfilter.experiments import targets
from cgfilter.experiments.problems.problem import LayeredProblem, Problem
from cgfilter.experiments.problems.records import PiecewiseRecord
from cgfilter.filters.constant_covariance import ConstantCovarianceCGDA
from cgfilter.filters.multi_step.method import MultiStepCGDA
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.fitting.search import tune
from cgfilter.fitting.tuned import TunedFilter
from cgfilter.io.console import progress_bar, say
from cgfilter.qg.ensemble import EnsembleFilter

_USUAL_TRIALS = 10  # runs of a tuning, for its progress bar
_SETUP_KEYS = ("members", "ensemble", "inflation", "lag", "smooth", "localisation")
# Why a filter cannot run, by the argument that it asks for and that the problem lacks.
_LACKING = {
    "flow": "forecasts with the QG flow, seen by tracers or gauges. Use filter=one_step.",
    "models": "needs a model for each hidden lower layer, in model.lower. Use filter=one_step.",
}


def filter_class(options: FilterSettings) -> type[Filter]:
    """The configured class, once it is known to take the section's keys."""
    cls = targets.locate(options.target, Filter)
    targets.require_arguments(cls, options.own, "filter.", SECTION_DEFAULTS)
    return cls


def build_filter(
    options: FilterSettings, numerics: NumericsSettings, problem: Problem | LayeredProblem
) -> Filter:
    """The configured filter, with whatever it needs fitted on the training stretch."""
    if isinstance(problem, LayeredProblem):
        return _layered_filter(options, problem)
    options, problem = _resolved(options, numerics, problem)
    asked = targets.parameters(filter_class(options))
    if numerics.name != "fast" and not asked & {"numerics", "first"}:
        raise InputError(
            f"The {options.label} filter has no numerics={numerics.name}; use numerics=fast."
        )
    method = _trained(_construct(options, numerics, problem), options, numerics, problem)
    if not (method.needs_tuning if options.tune is None else options.tune):
        return method
    if options.inflation is not None and "inflation" in method.tunable:
        raise InputError(
            "Tuning fits the inflation. To set filter.inflation, add filter.tune=false."
        )

    def fit(record: PiecewiseRecord) -> Tree:
        return to_tree(_tuned(method, record, problem.climatology).tuning)

    tuning = problem.training.fitted("tuning", _tuning_key(options, numerics), fit)
    return TunedFilter(method, from_tree(tuning))


def _resolved(
    options: FilterSettings, numerics: NumericsSettings, problem: Problem
) -> tuple[FilterSettings, Problem]:
    """The settings and the problem, once each has been fitted to the other."""
    if numerics.name == "euler":  # the paper's scheme exists only as a part of its method
        options = replace(options, published=True)
    if options.published and problem.published:
        problem = problem.published()
    if problem.known and options.tune:
        raise InputError("A filter of the whole upper layer cannot be tuned. Use gauges.grid.")
    if problem.known and filter_class(options) is MultiStepCGDA:
        options, problem = _under_the_known_layer(options, problem)
    if _built_as_one_step(options) and not options.one_step_lag:
        options = replace(options, lag=None)
    if not options.shipped or "." in options.first:  # the user's code may change unseen
        problem = replace(problem, training=replace(problem.training, cache=None))
    return options, problem


def _under_the_known_layer(
    options: FilterSettings, problem: Problem
) -> tuple[FilterSettings, Problem]:
    """Multi-step on a flow whose top layer is the record, so that its first step is done."""
    second, *deeper = problem.lower
    problem = replace(problem, model=second, lower=deeper)
    own = dict(options.own)
    if own.pop("top_observed", False) and deeper:
        return options, replace(problem, top_observed=True)
    # The second step alone then gives all the hidden layers, and filters them at any lag.
    return replace(options.choosing("one_step"), lag=None, own=own), problem


def _tuning_key(options: FilterSettings, numerics: NumericsSettings) -> dict[str, object]:
    """What names a tuning in the cache. Stored runs hold entries, so a name must never change."""
    asked = targets.parameters(filter_class(options))
    named = SECTION_DEFAULTS.keys() - {"_target_", "published", "one_step_lag"}
    key = {name: getattr(options, name) for name in named} | options.own
    key["tune"] = True
    key["numerics"] = {name: asdict(numerics)[name] for name in ("name", "first", "later")}
    unused = {"members", "lag", "first", "smooth"} - asked
    key |= dict.fromkeys(unused)
    if not options.adaptive:
        del key["adaptive"]
        if not ("first" in asked or _built_as_one_step(options)):
            key["lag"] = None
    return key | _unpublished(options)


def _tuned(method: Filter, record: PiecewiseRecord, prior: Gaussian) -> TunedFilter:
    observations, truth = record.whole()
    assert truth is not None
    say("Tuning the filter by about ten runs over the training stretch.")
    with progress_bar("Tune (runs)", _USUAL_TRIALS) as advance:
        return tune(method, observations, truth, prior, progress=lambda: advance(1))


def _layered_filter(options: FilterSettings, problem: LayeredProblem) -> Filter:
    """One of the setup's filters; or a user's class, with those of its parts that it asks for."""
    setup, keys = problem.setup, {key: getattr(options, key) for key in _SETUP_KEYS}
    if options.shipped:
        say(f"Calibrating {options.name} on the history.")
        method = setup.filter(options.name, **keys)
        if options.name != "ensemble":  # which measures nothing that the setup keeps
            problem.store()
    else:
        parts: dict[str, object] = {"setup": setup, "model": setup.model, "dt": setup.dt}
        parts |= {
            "observe": problem.observer,
            "layer_sizes": setup.layer_sizes,
            "size": options.ensemble,
        }
        given = {name: value for name, value in (keys | parts).items() if value is not None}
        method = targets.build(filter_class(options), options.own, "filter.", **given)
    if method.needs_tuning if options.tune is None else options.tune:
        return _tuned(method, problem.training(), problem.climatology)
    return method


def _built_as_one_step(options: FilterSettings) -> bool:
    """Whether the class takes its arguments, `lag` among them, as `OneStepCGDA` does."""
    return filter_class(options).__init__ is OneStepCGDA.__init__


def _unpublished(options: FilterSettings) -> dict[str, object]:
    """For a cache's key. The entries of the published method are named without it."""
    return {} if options.published else {"published": False}


def _construct(options: FilterSettings, numerics: NumericsSettings, problem: Problem) -> Filter:
    """The class, with those of the problem's parts and of the shared keys that it asks for."""
    cls = filter_class(options)
    asked = targets.parameters(cls)
    multi_step = "first" in asked  # it is built around a filter of the top layer
    model, inflation = problem.model, options.inflation
    if inflation is None and multi_step:
        inflation = problem.path_inflation
    elif inflation is None and issubclass(cls, OneStepCGDA):  # allow for the unresolved modes
        model, inflation = problem.inflated or model, problem.inflation
    has_later_steps = problem.lower and (problem.top_observed or not problem.known)
    takes_lag = multi_step or options.adaptive or _built_as_one_step(options)
    offered = {
        "model": model,
        "models": problem.lower if has_later_steps else None,
        "flow": problem.flow,
        "layer_sizes": problem.layer_sizes,
        "top_observed": problem.top_observed or None,
        "numerics": numerics.name,
        "covariance": _form(numerics.later if multi_step else numerics.first),
        "inflation": inflation,
        "size": options.ensemble,
        "published": options.published,
        "lag": options.lag if takes_lag else None,
        **{key: getattr(options, key) for key in ("members", "smooth", "adaptive", "localisation")},
    }
    for name, lack in _LACKING.items():
        if name in asked and offered[name] is None:
            raise InputError(f"The {options.label} filter {lack}")
    if multi_step:
        first = replace(options.choosing(options.first), inflation=None, own={})
        if "first" in targets.parameters(filter_class(first)):
            raise InputError(f"filter.first={options.first} has steps of its own. Use one_step.")
        if _built_as_one_step(first):  # the lag is that of the whole method
            first = replace(first, lag=None)
        offered["first"] = _construct(first, numerics, problem)
    given = {name: value for name, value in offered.items() if value is not None}
    return targets.build(cls, options.own, "filter.", **given)


def _form(settings: CovarianceSettings) -> CovarianceForm | None:
    """The named covariance, or None to let the model choose."""
    refresh = settings.refresh or 1
    return {
        "auto": None,
        "dense": DenseCovariance(refresh, sampler="per_mode"),
        "shared": SharedCovariance(refresh, sampler="per_mode"),
        "per_mode": PerModeCovariance(refresh),
    }[settings.covariance]


@singledispatch
def _trained(
    method: Filter, options: FilterSettings, numerics: NumericsSettings, problem: Problem
) -> Filter:
    """`method`, with what it must learn from the training stretch before it can start."""
    return method


@_trained.register
def _with_covariances(
    method: ConstantCovarianceCGDA,
    options: FilterSettings,
    numerics: NumericsSettings,
    problem: Problem,
) -> Filter:
    def fit(record: PiecewiseRecord) -> Tree:
        say("Averaging the covariance over the training stretch.")
        generator = torch.Generator().manual_seed(0)
        return to_tree(method.fit(record.whole()[0], problem.climatology, generator).covariances)

    key = {name: getattr(method, name) for name in ("members", "inflation", "layer_sizes")}
    key |= {"numerics": numerics.name, "first": [options.first, asdict(numerics.first)]}
    key |= _unpublished(options)
    return method.holding(from_tree(problem.training.fitted("constant_covariance", key, fit)))


@_trained.register
def _with_errors(
    method: EnsembleFilter, options: FilterSettings, numerics: NumericsSettings, problem: Problem
) -> Filter:
    def fit(record: PiecewiseRecord) -> Tree:
        observations, truth = record.whole()
        assert truth is not None
        return to_tree(method.fit(observations, truth).errors)

    if not method.can_fit(problem.training.dt):
        return method
    return method.with_settings(errors=from_tree(problem.training.fitted("errors", {}, fit)))
