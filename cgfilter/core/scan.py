"""A Kalman filter over many steps at once, as a prefix scan.

Two linear Gaussian steps make a third, and that rule is associative, so a record takes a number of
batched rounds that grows with the logarithm of its length (Särkkä and García-Fernández,
arXiv:1905.13002). Everything is a stack (see `stacks.py`), and a vector is a column.
"""

from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.stacks import arranged, concatenate, interleave, product, root, whiten

_DEAR = 2**13  # multiplications in one product, past which a loop's overhead no longer matters

Moments = tuple[Tensor, ...]
"""A mean, and a covariance unless only means are followed."""


class Element(Protocol):
    """A stack of steps, as a tuple of stacks."""

    def apply(self, moments: Moments) -> Moments:
        """The moments after each step."""

    def then(self, second: Self) -> Self:
        """Each step followed by one of `second`."""

    def take(self, times: slice) -> Self:
        """Some of the steps."""


class Affine(NamedTuple):
    """x' = F x + f + w, with w ~ N(0, Q); or without Q, no noise."""

    F: Tensor
    f: Tensor
    Q: Tensor | None = None

    def apply(self, moments: Moments) -> Moments:
        mean = product(self.F, moments[0]) + self.f
        return (mean,) if self.Q is None else (mean, _sandwich(self.F, moments[1]) + self.Q)

    def then(self, second: "Affine") -> "Affine":
        own = (self.f,) if self.Q is None else (self.f, self.Q)
        return Affine(product(second.F, self.F), *second.apply(own))

    def take(self, times: slice) -> "Affine":
        return Affine(*(arranged(part[times]) for part in self if part is not None))


class Analysis(NamedTuple):
    """A Gaussian conditioned on y = H x + e. With S = H R H^T + I = L L^T:"""

    H: Tensor
    """L^-1 H"""
    innovation: Tensor
    """L^-1 (y - H m)"""
    gain: Tensor
    """R H^T L^-T"""
    inverse: Tensor
    """L^-1"""
    deviations: Tensor
    """The diagonal of L."""

    @property
    def log_density(self) -> Tensor:
        """-(r^T S^-1 r + log det S) / 2, (time, batch)."""
        return -(self.innovation[..., 0].square() / 2 + self.deviations.log()).sum(-1)


class LinearSteps(NamedTuple):
    """y = H x + e and x' = F x + f + w, with e ~ N(0, I) and w ~ N(0, Q) independent."""

    H: Tensor
    y: Tensor
    F: Tensor
    f: Tensor
    Q: Tensor

    def condition(self, moments: Moments) -> Analysis:
        """Take in y."""
        mean, covariance = moments
        cross = product(self.H, covariance)
        spread = product(cross, self.H.mT)
        eye, innovation = linalg.identity(spread).expand_as(spread), self.y - product(self.H, mean)
        deviations, H, innovation, cross, inverse = whiten(
            spread + eye, self.H, innovation, cross, eye
        )
        return Analysis(H, innovation, cross.mT, inverse, deviations)

    def predict(self, moments: Moments, analysis: Analysis) -> tuple[Tensor, Moments]:
        """The map F (I - K H) from the old mean to the new, and the moments after the step.

        The covariance is in Joseph's form, a sum of positive terms, so a wide prior loses nothing.
        """
        mean, covariance = moments
        gain = product(self.F, analysis.gain)
        through = self.F - product(gain, analysis.H)
        mean = product(self.F, mean) + product(gain, analysis.innovation) + self.f
        noise = product(gain, analysis.inverse)
        return through, (mean, _sandwich(through, covariance) + product(noise, noise.mT) + self.Q)

    def apply(self, moments: Moments) -> Moments:
        return self.predict(moments, self.condition(moments))[1]

    def then(self, second: "LinearSteps") -> "LinearSteps":
        analysis = second.condition((self.f, self.Q))
        through, (f, Q) = second.predict((self.f, self.Q), analysis)
        H = concatenate([self.H, product(analysis.H, self.F)], -2)
        y = concatenate([self.y, analysis.innovation], -2)
        if H.shape[-2] > H.shape[-1]:  # as many rows as columns say all that there is to say
            _, H, y = whiten(information := product(H.mT, H), information, product(H.mT, y))
        return LinearSteps(H, y, product(through, self.F), f, Q)

    def take(self, times: slice) -> "LinearSteps":
        return LinearSteps(*(arranged(part[times]) for part in self))

    def backward(self, before: Moments, after: Moments) -> Affine:
        """The law of the state at the start of each step, given y and the state at its end.

        `before` and `after` are the filter's moments at the two ends.
        """
        analysis, eye = self.condition(before), linalg.identity(self.F).expand_as(self.F)
        still = self._replace(
            F=arranged(eye), f=torch.zeros_like(self.f), Q=torch.zeros_like(self.Q)
        )
        mean, covariance = still.predict(before, analysis)[1]
        _, inverse, cross = whiten(after[1], eye, product(self.F, covariance))
        gain = product(cross.mT, inverse)
        rest = _sandwich(still.F - product(gain, self.F), covariance) + _sandwich(gain, self.Q)
        return Affine(gain, mean - product(gain, after[0]), rest)


def _sandwich(operator: Tensor, covariance: Tensor) -> Tensor:
    result = product(product(operator, covariance), operator.mT)
    return result if result.shape[-1] == 1 else linalg.hermitian(result)


def scan(steps: Element, count: int, start: Moments) -> Moments:
    """The moments at the start, and after each of `count` steps: stacks of `count` + 1."""
    _, batch, size, _ = start[0].shape
    if count <= 3 or batch * size**3 > _DEAR:
        rows = [start]
        for n in range(count):
            rows.append((steps if count == 1 else steps.take(slice(n, n + 1))).apply(rows[-1]))
        return tuple(concatenate(parts, 0) for parts in zip(*rows, strict=True))
    first, second = steps.take(slice(0, None, 2)), steps.take(slice(1, None, 2))
    paired = first.take(slice(count // 2)) if count % 2 else first
    even = scan(paired.then(second), count // 2, start)
    odd = first.apply(tuple(arranged(part[: count - count // 2]) for part in even))
    return tuple(map(interleave, even, odd))


def draw(moments: Moments, noise: Tensor) -> Tensor:
    """Columns with these moments, from standard normals."""
    return moments[0] + product(root(moments[1]).mT, noise)
