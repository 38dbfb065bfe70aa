"""The search for the maximum of a log-likelihood, and the curvature there."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import CGFilterError, NumericalError
from cgfilter.fitting.trainable import Trainable

FEW = 40  # up to this many numbers, the Hessian is worth its one gradient for each

# Of the search. A gain is one of log-likelihood.
_ROUND = 20  # iterations between two Hessians
_GAIN = 1e-3  # left at a maximum: a twentieth of a standard error
_STALLED_GAIN = 100 * _GAIN  # that may be left where the search stalls, if it is to count as one
_ITERATION_GAIN = _GAIN / 100  # below which L-BFGS ends its round
_SIZES_PER_STEP = 3  # first steps in a parameter's size, so that one carries no amplitude to zero
_MOST_SHRINKING = 100  # of the size that an entry is taken to have, from its first one
_SADDLE_STEPS = (1.0, -1.0, 0.1, -0.1)  # that are tried off a saddle, in units of its curvature
_NEWTON_STEPS = 10  # each gains a digit or more of the gradient
_SAME_VALUE = 1e-12  # the relative difference of two log-likelihoods that is mere rounding

# Of the Hessian, which is scaled to a unit diagonal.
_STEP_POWER = 0.45  # of the precision, as a forward difference's step; a half is the usual one
_BEST_ACCURACY = 1e-6  # that forward differences are credited with
_SAFETY = 10  # on an estimate of its error
_CLEAR = 0.01  # an eigenvalue that is never put down to its errors
_NO_EFFECT = 1e-8  # a change of the log-likelihood over a parameter's size that is mere rounding
_ROUGH = 1e-4  # an error that betrays single precision inside a model


class Objective:
    """The sum of some log-likelihoods, as a function of the vector of `unknowns`."""

    def __init__(
        self, unknowns: Trainable, terms: Sequence[Callable[[], Tensor]], precision: torch.dtype
    ) -> None:
        self.unknowns, self.terms, self.precision = unknowns, terms, precision
        self.first_sizes = unknowns.sizes()

    def sizes_at(self, point: Tensor) -> Tensor:
        """A size for each entry, even for one that has come to lie at zero."""
        return torch.maximum(point.abs(), self.first_sizes / _MOST_SHRINKING)

    @torch.no_grad()
    def value(self, point: Tensor) -> float:
        """The log-likelihood. The model is left at `point`."""
        self.unknowns.write(point)
        return sum(term().sum().item() for term in self.terms)

    def with_gradient(self, point: Tensor) -> tuple[float, Tensor]:
        """`value` and its gradient, with the graph of one term in memory at a time."""
        self.unknowns.write(point)
        value, gradient = 0.0, torch.zeros_like(point)
        for term in self.terms:
            total = term().sum()
            value += total.item()
            gradient += self.unknowns.gradient(total)
        if not (math.isfinite(value) and bool(gradient.isfinite().all())):
            raise NumericalError(
                "The likelihood or its gradient is not finite. Start from other values, and "
                "write a parameter that must stay positive as an exponential."
            )
        return value, gradient


class Curvature:
    """The observed information, by the eigenvectors of its form with a unit diagonal.

    Args:
        information: Minus the Hessian of the log-likelihood, by finite differences.
        sizes: A typical size of each parameter.
        accuracy: An eigenvalue below this counts as zero.
        no_effect: A parameter that changes the log-likelihood by less over its size has no
            curvature to be scaled by, and is scaled by that size.
    """

    def __init__(
        self, information: Tensor, sizes: Tensor, accuracy: float, no_effect: float = 0.0
    ) -> None:
        diagonal = information.diagonal().abs()
        self._units = torch.where(diagonal * sizes.square() > no_effect, diagonal.rsqrt(), sizes)
        scaled = information * self._units.outer(self._units)
        self.values, self._vectors = torch.linalg.eigh(linalg.hermitian(scaled))
        self._sizes, self.accuracy = sizes, accuracy
        self.asymmetry = float(torch.linalg.matrix_norm(scaled - scaled.T, 2)) / 2
        """A sample of the error of the differences, since the true matrix is symmetric."""

    def axes(self) -> Tensor:
        """Columns along which the log-likelihood has unit curvature, or less where it is flat."""
        lengths = self.values.abs().clamp(min=self.accuracy).rsqrt()
        return self._units[:, None] * self._vectors * lengths

    def gain(self, gradient: Tensor) -> float:
        """What Newton's step expects to add to the log-likelihood."""
        return float((gradient @ self.axes()).square().sum()) / 2

    def false_curvature(self, gradient: Tensor) -> float:
        """About the eigenvalue that a flat ridge shows when seen from beside its crest.

        If only c = a b counts, the Hessian is L'' grad(c) grad(c)^T + L' hess(c). The first term is
        singular, but the second is not, until the slope L' vanishes.
        """
        slope = (gradient * self._units).abs().max()
        bend = (self._units / self._sizes).max()
        return float(slope * bend)

    def covariance(self) -> Tensor:
        """The inverse, with an infinite variance for whatever moves along a flat direction."""
        flat = self.values <= self.accuracy
        axes = self.axes()[:, ~flat]
        flat_share = self._vectors[:, flat].square().sum(1)  # of each parameter's own direction
        undetermined = flat_share > min(_SAFETY**2 * self.accuracy, _CLEAR)
        return axes @ axes.T + torch.where(undetermined, math.inf, 0.0).diag()


class LikelihoodSearch:
    """The best `point` so far, with its log-likelihood `value` and its `gradient`."""

    def __init__(
        self, objective: Objective, start: Tensor, report: Callable[[float], object]
    ) -> None:
        self._objective, self._report = objective, report
        self._curvature: Curvature | None = None
        self.history: list[float] = []
        self.point = start
        self.value, self.gradient = self._evaluate(start)

    def _evaluate(self, point: Tensor) -> tuple[float, Tensor]:
        try:
            value, gradient = self._objective.with_gradient(point)
        except CGFilterError:
            self.history += self.history[-1:]  # a failure uses up the budget too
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
        axes = self._objective.first_sizes / _SIZES_PER_STEP
        while (left := budget - len(self.history)) > 0:
            before = self.value
            self._climb(axes, _ROUND if with_hessian else left, left)
            stalled = self.value - before < _GAIN
            if len(self.history) >= budget:
                break
            if with_hessian:
                axes = self.curvature().axes()
                gain = self.curvature().gain(self.gradient)
                if (gain < _GAIN or stalled) and not self._leave_saddle():
                    return gain < _STALLED_GAIN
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
            tolerance_change=_ITERATION_GAIN,
            line_search_fn="strong_wolfe",
        ).step(loss)

    def _leave_saddle(self) -> bool:
        """Move along a direction of upward curvature, if there is one. No gradient shows it."""
        curvature = self.curvature()
        if curvature.values[0] > -curvature.accuracy:
            return False
        for length in _SADDLE_STEPS:
            point = self.point + length * curvature.axes()[:, 0]
            with suppress(CGFilterError):
                value, gradient = self._evaluate(point)
                if value > self.value + _GAIN:
                    self._move(point, value, gradient)
                    return True
        return False

    def curvature(self) -> Curvature:
        """At `point`, by forward differences of the gradient."""
        if self._curvature is None:
            step = torch.finfo(self._objective.precision).eps ** _STEP_POWER
            sizes = self._objective.sizes_at(self.point)
            information = self._information(step * sizes)
            self._curvature = Curvature(information, sizes, max(step, _BEST_ACCURACY))
        return self._curvature

    def _information(self, steps: Tensor) -> Tensor:
        """Minus the Hessian, from the change of the gradient over one step in each entry."""
        changes = [self.gradient - self._evaluate(self.point + shift)[1] for shift in steps.diag()]
        return torch.stack(changes) / steps[:, None]

    def covariance(self, converged: bool) -> Tensor:
        """The inverse of the observed information, infinite for what is not determined.

        Where a direction may be flat, the point is moved to the very crest, and the curvature is
        measured more finely. That tells a ridge from parameters that are merely correlated.
        """
        rough = self.curvature()
        curvature_error = _SAFETY**2 * rough.false_curvature(self.gradient)
        if not converged or rough.values[0] > max(_CLEAR, curvature_error):
            return rough.covariance()
        self._polish(rough)
        try:
            fine = self._fine_curvature(self._objective.precision)
            if fine.asymmetry > _ROUGH and self._objective.precision != torch.float32:
                fine = min(fine, self._fine_curvature(torch.float32), key=lambda c: c.asymmetry)
        except CGFilterError:  # the longer steps left the model's domain
            fine = rough
        error = _SAFETY * (fine.asymmetry + fine.false_curvature(self.gradient))
        fine.accuracy = min(max(fine.accuracy, error), _CLEAR)
        return fine.covariance()

    def _fine_curvature(self, precision: torch.dtype) -> Curvature:
        """By central differences, with the step that balances truncation against rounding."""
        eps, sizes = torch.finfo(precision).eps, self._objective.sizes_at(self.point)
        steps = eps ** (1 / 3) * sizes
        information = (self._information(steps) + self._information(-steps)) / 2
        return Curvature(information, sizes, math.sqrt(eps), _NO_EFFECT)

    def _polish(self, curvature: Curvature) -> None:
        """Newton's steps, while they shrink the gradient: the value no longer shows their gain."""
        axes = curvature.axes()
        with suppress(CGFilterError):
            for _ in range(_NEWTON_STEPS):
                point = self.point + axes @ (self.gradient @ axes)
                value, gradient = self._evaluate(point)
                smaller = curvature.gain(gradient) < curvature.gain(self.gradient) / 2
                if not smaller or value < self.value - _GAIN:
                    break
                self._move(point, value, gradient)

    def restore_signs(self, start: Tensor) -> None:
        """Give its first sign back to a number whose sign has no effect, as a noise's has none."""
        crossed = (self.point * start < 0).nonzero()[:, 0] if len(start) <= FEW else ()
        for index in crossed:
            point = self.point.clone()
            point[index] *= -1
            with suppress(CGFilterError):
                value, gradient = self._evaluate(point)
                if math.isclose(value, self.value, rel_tol=_SAME_VALUE):
                    self._move(point, value, gradient)
