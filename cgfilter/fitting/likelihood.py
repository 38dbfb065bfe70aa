"""A model's parameters by maximum likelihood, through the exact filter."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from cgfilter.core.equations import clock
from cgfilter.core.errors import InputError, require_count
from cgfilter.core.filter import begin
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Observations
from cgfilter.core.tensors import align, cast
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.fitting import cut_gradient
from cgfilter.fitting.maximum import FEW, LikelihoodSearch, Objective
from cgfilter.fitting.trainable import Trainable
from cgfilter.io.console import say
from cgfilter.io.resources import require_memory

_EVALUATIONS = 500
_REPORT_SECONDS = 2.0
_MOST_PRINTED = 6  # entries of one parameter
_HESSIAN_BYTES = 64  # for each entry: room for eight copies in float64

Case = tuple[Observations, Gaussian]


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` found. Print it for a table."""

    model: ConditionalGaussianModel = field(repr=False)
    """The model that was passed in, which holds the fitted values."""
    parameters: dict[str, Tensor]
    """The fitted values by name, in float64 on the host."""
    standard_errors: dict[str, Tensor] | None
    """Like `parameters`, and infinite for what the record does not determine."""
    covariance: Tensor | None = field(repr=False)
    """Of all the parameters, flattened in their order: the inverse of the observed information."""
    log_likelihood: float
    """Summed over all records."""
    converged: bool
    """Whether the search ended at a maximum."""
    history: list[float] = field(repr=False)
    """The best log-likelihood so far, after each evaluation."""

    def __str__(self) -> str:
        width, lines = max(map(len, self.parameters)), []
        for name, value in self.parameters.items():
            if value.numel() > _MOST_PRINTED:
                lines.append(f"{name:{width}}  {value.numel()} values")
                continue
            cells = [f"{entry:.5g}" for entry in value.flatten().tolist()]
            if self.standard_errors is not None:
                errors = self.standard_errors[name].flatten().tolist()
                cells = [f"{cell} +- {e:.2g}" for cell, e in zip(cells, errors, strict=True)]
            lines.append(f"{name:{width}}  {', '.join(cells)}")
        state = "converged" if self.converged else "not converged"
        summary = f"{state} after {len(self.history)} evaluations"
        return "\n".join([*lines, f"log-likelihood {self.log_likelihood:.2f}, {summary}"])


def fit(
    model: ConditionalGaussianModel,
    observations: Observations | Sequence[Observations],
    prior: Gaussian | Sequence[Gaussian],
    *,
    parameters: Sequence[str] | None = None,
    evaluations: int | None = None,
    standard_errors: bool | None = None,
    progress: bool | Callable[[float], object] = True,
) -> Fit:
    """Maximise `OneStepCGDA(model).log_likelihood(observations, prior)`, changing `model` in place.

    The search is L-BFGS. A `RuntimeWarning` tells if it does not converge, if the records leave a
    parameter undetermined, or if they do not suit the fitted model.

    Args:
        model: The model, whose values are the start of the search.
        observations: A record, or a list of records, each with its own length and clock. All of
            them, and the members of a batch, share the parameters.
        prior: The hidden state at a record's first time: one for all records, or one for each.
        parameters: The attributes to fit. By default these are `model.parameters()` and any other
            tensor attribute that requires a gradient; for a dataclass with none, such as `Dyad()`,
            they are its real-valued fields.
        evaluations: About the most gradients that the search takes. By default it warns after 500.
        standard_errors: Whether to give them, for one to three more gradients for each number. By
            default they are given for up to 40 numbers.
        progress: Print a line every two seconds; or a function that gets each entry of `history`.

    Returns:
        The fitted values and their standard errors, each shaped like its parameter.

    Raises:
        InputError: If the equations cut a parameter's gradient, as `math.sqrt` or `float` does.
    """
    method = OneStepCGDA(model, numerics="exact")
    cases = _cases(observations, prior)
    budget = _EVALUATIONS if evaluations is None else require_count("evaluations", evaluations)
    unknowns = Trainable(model, parameters)
    count = len(unknowns.read())
    wanted = count <= FEW if standard_errors is None else standard_errors
    if wanted:
        remedy = "the number of parameters, or set standard_errors=False"
        require_memory(_HESSIAN_BYTES * count**2, remedy)
    report = progress if callable(progress) else _printer() if progress else lambda _: None

    for record, first in cases:
        begin(method, record, first, len(record))  # names what is wrong with the model
    cases = [(_in_double(record), first) for record, first in cases]
    with unknowns.attached(double=True):
        double = _runs_in_double(model, *cases[0])

    with unknowns.attached(double), torch.enable_grad():
        terms = [partial(method.log_likelihood, *case) for case in cases if len(case[0]) > 1]
        objective = Objective(unknowns, terms, torch.float64 if double else torch.float32)
        search, converged, covariance = _maximise(objective, budget, wanted, report)
        complaints = _complaints(model, cases)

    errors = {} if covariance is None else unknowns.split(covariance.diagonal().sqrt())
    if not converged and evaluations is None:
        _warn("The fit has not converged. Call fit again to go on, or start from other values.")
    if undetermined := [name for name, error in errors.items() if not error.isfinite().all()]:
        _warn(
            f"The record does not determine {', '.join(undetermined)}: the likelihood is flat "
            "there, or not at a maximum. Hold some fixed, by naming the others in parameters=[...]."
        )
    for message, category in complaints:
        warnings.warn(message, category, stacklevel=2)
    return Fit(
        model,
        unknowns.split(search.point),
        errors if wanted else None,
        covariance if wanted else None,
        search.value,
        converged,
        search.history,
    )


def _cases(
    observations: Observations | Sequence[Observations], prior: Gaussian | Sequence[Gaussian]
) -> list[Case]:
    """Each record with its prior."""
    records = list(observations) if isinstance(observations, Sequence) else [observations]
    sound = all(isinstance(record, Observations) for record in records)
    if not sound or max(map(len, records), default=0) < 2:
        raise InputError(
            "Pass a cgfilter.Observations(times, values) of at least two times, or a list of them."
        )
    priors = list(prior) if isinstance(prior, Sequence) else [prior] * len(records)
    if len(priors) != len(records):
        raise InputError(
            f"There are {len(priors)} priors for {len(records)} records. Pass one Gaussian for "
            "all, or a list with one for each."
        )
    return list(zip(records, priors, strict=True))


def _in_double(record: Observations) -> Observations:
    """In float32 the last digit of a long record's likelihood is worth a standard error."""
    values = cast(record.values.detach(), record.values.device, torch.float64)
    error = None if record.error is None else record.error.detach()
    double = Observations(record.times, values, error)
    double.dated = record.dated
    return double


def _maximise(
    objective: Objective, budget: int, with_errors: bool, report: Callable[[float], object]
) -> tuple[LikelihoodSearch, bool, Tensor | None]:
    """The finished search, whether it converged, and the covariance if that is wanted or cheap.

    An interrupt leaves the model with the best values so far, and a cut gradient with its first.
    """
    unknowns = objective.unknowns
    start = unknowns.read()
    few = len(start) <= FEW
    try:
        cut_gradient.require_whole_gradient_near(objective, start)
    except RuntimeError:
        if names := cut_gradient.passed_to_numpy(unknowns, objective.terms[0]):
            raise cut_gradient.cut_error(names) from None
        raise
    finally:
        unknowns.write(start)

    search = LikelihoodSearch(objective, start, report)
    if not search.gradient.any() and not any(term().requires_grad for term in objective.terms):
        raise InputError(
            f"The likelihood does not depend on {', '.join(unknowns.tensors)}, or the gradient is "
            "cut. The equations must use them as tensors, at each call."
        )
    try:
        converged = search.run(budget, with_hessian=few)
        search.restore_signs(start)
        try:  # the search may have reached another branch of the equations
            cut_gradient.require_whole_gradient(objective, search.point, search.gradient)
        except InputError:
            search.point = start
            raise
        covariance = search.covariance(converged) if with_errors or (few and converged) else None
    finally:
        unknowns.write(search.point)
    return search, converged, covariance


@torch.no_grad()
def _complaints(
    model: ConditionalGaussianModel, cases: Sequence[Case]
) -> list[tuple[str, type[Warning]]]:
    """The filter's warnings about the first record that does not suit the model."""
    for index, (record, prior) in enumerate(cases):
        with warnings.catch_warnings(record=True, action="always") as caught:
            OneStepCGDA(model).run(record, prior, every=len(record))
        if caught:
            place = f"In observations[{index}]: " if len(cases) > 1 else ""
            return list(dict.fromkeys((f"{place}{w.message}", w.category) for w in caught))
    return []


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _printer() -> Callable[[float], None]:
    began, due, count = time.monotonic(), 0.0, 0

    def report(value: float) -> None:
        nonlocal due, count
        count += 1
        elapsed = time.monotonic() - began
        if elapsed >= due:
            say(f"Fit: log-likelihood {value:.2f} at evaluation {count}, {elapsed:.0f} s")
            due = elapsed + _REPORT_SECONDS

    return report


@torch.no_grad()
def _runs_in_double(model: ConditionalGaussianModel, record: Observations, prior: Gaussian) -> bool:
    """A model may use float32 tensors that it does not hold, and which cannot be converted."""
    u1, u2 = align(record.values[0], prior.mean)
    t = clock(float(record.times[0]))
    try:
        for drift in (model.observed_drift, model.hidden_drift):
            drift(u1, u2, t)
        for noise in (model.observed_noise, model.hidden_noise, model.shared_noise):
            noise(u1, t)
    except RuntimeError:
        return False
    return True
