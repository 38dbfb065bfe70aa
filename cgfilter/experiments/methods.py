"""The filter that a configuration asks for."""

from dataclasses import asdict
from typing import Any

import torch

from cgfilter.core.covariance import (
    CovarianceForm,
    DenseCovariance,
    PerModeCovariance,
    SharedCovariance,
)
from cgfilter.core.errors import InputError
from cgfilter.core.filter import Filter
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.storable import from_tree, to_tree
from cgfilter.experiments.console import say
from cgfilter.experiments.problem import Problem
from cgfilter.experiments.records import Record
from cgfilter.experiments.settings import CovarianceSettings, Settings
from cgfilter.filters.constant_covariance import ConstantCovarianceCGDA
from cgfilter.filters.multi_step import MultiStepCGDA
from cgfilter.filters.one_step import OneStepCGDA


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
    options, numerics = settings.filter, settings.numerics
    alone = options.name == "one_step" or problem.known > 0
    if options.name == "constant_covariance" and problem.known:
        raise InputError("With observations.kind=upper_layer, use filter=one_step or multi_step.")
    if not alone and not problem.lower:
        raise InputError(
            f"filter={options.name} needs a model for each lower layer in model.lower. "
            "Add them, or use filter=one_step."
        )
    first = OneStepCGDA(
        problem.model,
        numerics=numerics.name,
        covariance=build_form(numerics.first),
        inflation=options.inflation if alone else 1.0,
    )
    if alone:
        return first
    shared: dict[str, Any] = {
        "members": options.members,
        "inflation": options.inflation,
        "smooth": options.smooth,
        "layer_sizes": problem.layer_sizes,
    }
    if options.name == "multi_step":
        later = build_form(numerics.later)
        return MultiStepCGDA(
            first, problem.lower, numerics=numerics.name, covariance=later, **shared
        )

    def fit(record: Record) -> Any:
        say("Averaging the covariance over the training stretch.")
        unfitted = ConstantCovarianceCGDA(first, problem.lower, **shared)
        generator = torch.Generator().manual_seed(0)
        return to_tree(unfitted.fit(record.whole()[0], problem.climatology, generator).covariances)

    key = {**shared, "numerics": numerics.name, "first": asdict(numerics.first)}
    covariances = from_tree(problem.training.fitted("constant_covariance", key, fit))
    return ConstantCovarianceCGDA(first, problem.lower, covariance=covariances, **shared)
