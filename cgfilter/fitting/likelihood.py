"""A model's parameters by maximum likelihood, through the exact filter."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import clock
from cgfilter.core.errors import CGFilterError, InputError, NumericalError, require_count
from cgfilter.core.filter import begin
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.observations import Observations
from cgfilter.core.tensors import align, cast
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.fitting.trainable import Trainable
from cgfilter.io.console import say
from cgfilter.io.resources import require_memory

_FEW = 40  # up to this many numbers, the Hessian is worth its one gradient for each
_EVALUATIONS = 500
_ROUND = 20  # iterations between two Hessians
_GAIN = 1e-3  # of log-likelihood left to gain: a twentieth of a standard error
_REPORT_SECONDS = 2.0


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
    """Summed over a batch of records."""
    converged: bool
    history: list[float] = field(repr=False)
    """The best log-likelihood so far, after each evaluation."""

    def __str__(self) -> str:
        width, lines = max(map(len, self.parameters)), []
        for name, value in self.parameters.items():
            if value.numel() > 6:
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
    observations: Observations,
    prior: Gaussian,
    *,
    parameters: Sequence[str] | None = None,
    evaluations: int | None = None,
    standard_errors: bool | None = None,
    progress: bool | Callable[[float], object] = True,
) -> Fit:
    """Maximise `OneStepCGDA(model).log_likelihood(observations, prior)`, changing `model` in place.

    It fits the attributes named in `parameters`. By default these are `model.parameters()` and any
    other tensor attribute that requires a gradient; for a dataclass with none, such as `Dyad()`,
    they are its real-valued fields. The records of a batch share the parameters.

    The search is L-BFGS, for at most about `evaluations` gradients; by default it warns after 500.
    `standard_errors` cost one more gradient for each number, and are given by default for up to 40.
    `progress` prints a line every two seconds, or is a function that gets each entry of `history`.
    """
    method = OneStepCGDA(model, numerics="exact")
    if not isinstance(observations, Observations) or len(observations) < 2:
        raise InputError("Pass a cgfilter.Observations(times, values) of at least two times.")
    if observations.error is not None:
        raise InputError(
            "fit needs observations without an error. With one, compare parameters by "
            "ParticleCGDA(model).log_likelihood(observations, prior)."
        )
    budget = _EVALUATIONS if evaluations is None else require_count("evaluations", evaluations)
    unknowns = Trainable(model, parameters)
    start = unknowns.read()
    wanted = len(start) <= _FEW if standard_errors is None else standard_errors
    if wanted:
        require_memory(
            64 * len(start) ** 2, "the number of parameters, or set standard_errors=False"
        )
    report = progress if callable(progress) else _printer() if progress else lambda _: None

    # In float32 the last digit of a long record's likelihood is worth a standard error.
    values = observations.values.detach()
    record = Observations(observations.times, cast(values, values.device, torch.float64))
    begin(method, observations, prior, len(observations))  # names what is wrong with the model
    with unknowns.attached(double=True):
        double = _runs_in_double(model, record, prior)

    with unknowns.attached(double), torch.enable_grad():
        likelihood = partial(method.log_likelihood, record, prior)
        search = _Search(unknowns, likelihood, torch.float64 if double else torch.float32, report)
        try:
            converged = search.run(budget, with_hessian=len(start) <= _FEW)
            search.restore_signs(start)
            covariance = search.curvature().covariance() if wanted else None
        finally:  # an interrupt leaves the best values so far
            unknowns.write(search.point)

    errors = None if covariance is None else unknowns.split(covariance.diagonal().sqrt())
    if not converged and evaluations is None:
        _warn("The fit has not converged. Call fit again to go on, or start from other values.")
    if loose := [name for name, error in (errors or {}).items() if not error.isfinite().all()]:
        _warn(
            f"The record does not determine {', '.join(loose)}: the likelihood is flat there, or "
            "not at a maximum. Hold some fixed, by naming the others in parameters=[...]."
        )
    found = unknowns.split(search.point)
    return Fit(model, found, errors, covariance, search.value, converged, search.history)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _printer() -> Callable[[float], None]:
    began, due, count = time.monotonic(), 0.0, 0

    def report(value: float) -> None:
        nonlocal due, count
        count, elapsed = count + 1, time.monotonic() - began
        if elapsed >= due:
            say(f"Fit: log-likelihood {value:.2f} at evaluation {count}, {elapsed:.0f} s")
            due = elapsed + _REPORT_SECONDS

    return report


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


class _Curvature:
    """The observed information, by the eigenvectors of its form with a unit diagonal."""

    def __init__(self, information: Tensor, sizes: Tensor, accuracy: float) -> None:
        diagonal = information.diagonal().abs()
        self._units = torch.where(diagonal > 0, diagonal.rsqrt(), sizes)
        scaled = linalg.hermitian(information) * self._units.outer(self._units)
        self._values, self._vectors = torch.linalg.eigh(scaled)
        self._accuracy = accuracy

    def axes(self) -> Tensor:
        """Columns along which the log-likelihood has unit curvature, or less where it is flat."""
        lengths = self._values.abs().clamp(min=self._accuracy).rsqrt()
        return self._units[:, None] * self._vectors * lengths

    def covariance(self) -> Tensor:
        """The inverse, with an infinite variance for whatever moves along a flat direction."""
        flat = self._values <= self._accuracy
        axes = self.axes()[:, ~flat]
        loose = self._vectors[:, flat].square().sum(1) > 100 * self._accuracy
        return axes @ axes.T + torch.where(loose, math.inf, 0.0).diag()


class _Search:
    """The best `point` so far, with its log-likelihood `value` and its `gradient`."""

    def __init__(
        self,
        unknowns: Trainable,
        likelihood: Callable[[], Tensor],
        precision: torch.dtype,
        report: Callable[[float], object],
    ) -> None:
        self._unknowns, self._likelihood, self._precision = unknowns, likelihood, precision
        self._report, self._sizes = report, unknowns.sizes()
        self._curvature: _Curvature | None = None
        self.history: list[float] = []
        self.point = unknowns.read()
        self.value, self.gradient = self._evaluate(self.point)

    def _evaluate(self, point: Tensor) -> tuple[float, Tensor]:
        self._unknowns.write(point)
        try:
            total = self._likelihood().sum()
            value, gradient = total.item(), self._unknowns.gradient(total)
            if not (math.isfinite(value) and bool(gradient.isfinite().all())):
                raise NumericalError(
                    "The likelihood or its gradient is not finite. Start from other values, and "
                    "write a parameter that must stay positive as an exponential."
                )
        except CGFilterError:
            self.history += self.history[-1:]
            raise
        self.history.append(max([value, *self.history[-1:]]))
        self._report(self.history[-1])
        return value, gradient

    def _move(self, point: Tensor, value: float, gradient: Tensor) -> None:
        self.point, self.value, self.gradient, self._curvature = point, value, gradient, None

    def run(self, budget: int, with_hessian: bool) -> bool:
        """Search for about `budget` evaluations, and tell whether a maximum was reached.

        With the Hessian, each round starts in coordinates that are free of the parameters' units
        and correlations, and Newton's step tells how much is left to gain.
        """
        axes = self._sizes / 3  # a first step of one unit then carries no amplitude to zero
        while (left := budget - len(self.history)) > 0:
            before = self.value
            self._climb(axes, _ROUND if with_hessian else left, left)
            stalled = self.value - before < _GAIN
            if len(self.history) >= budget:
                break
            if with_hessian:
                axes = self.curvature().axes()
                gain = float((self.gradient @ axes).square().sum()) / 2
                if gain < _GAIN or stalled:
                    return gain < 100 * _GAIN
            elif stalled:
                return True
        return False

    def _climb(self, axes: Tensor, iterations: int, evaluations: int) -> None:
        """L-BFGS over z, at point + axes z. A vector of `axes` stands for a diagonal matrix."""
        origin, base = self.point, self.value
        z = torch.zeros_like(origin)

        def loss() -> float:
            point = origin + (axes * z if axes.ndim == 1 else axes @ z)
            value, gradient = self.value, self.gradient
            if not torch.equal(point, self.point):
                # Where the filter fails, a worse value sends the line search back.
                value, gradient = base - 1, torch.zeros_like(z)
                with suppress(CGFilterError):
                    value, gradient = self._evaluate(point)
            if value > self.value:
                self._move(point, value, gradient)
            z.grad = -(gradient * axes if axes.ndim == 1 else gradient @ axes)
            return base - value

        torch.optim.LBFGS(
            [z],
            max_iter=iterations,
            max_eval=evaluations + 1,
            tolerance_change=_GAIN / 100,
            line_search_fn="strong_wolfe",
        ).step(loss)

    def curvature(self) -> _Curvature:
        """At `point`, by differences of the gradient."""
        if self._curvature is None:
            step = torch.finfo(self._precision).eps ** 0.45
            sizes = torch.maximum(self.point.abs(), self._sizes / 100)
            rows = [
                (self.gradient - self._evaluate(self.point + shift)[1]) / shift.sum()
                for shift in (step * sizes).diag()
            ]
            self._curvature = _Curvature(torch.stack(rows), sizes, max(step, 1e-6))
        return self._curvature

    def restore_signs(self, start: Tensor) -> None:
        """Give its first sign back to a number whose sign has no effect, as a noise's has none."""
        crossed = (self.point * start < 0).nonzero()[:, 0] if len(start) <= _FEW else ()
        for index in crossed:
            point = self.point.clone()
            point[index] *= -1
            with suppress(CGFilterError):
                value, gradient = self._evaluate(point)
                if math.isclose(value, self.value, rel_tol=1e-12):
                    self._move(point, value, gradient)
