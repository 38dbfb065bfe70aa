"""The parts of a buoy's velocity: independent Gaussian fields, each with its own scales.

A part has the rms `speed` in each component. It forgets its past as exp(-|t| / time). Its
covariance at the offset d depends on s^2 = d^T M^-1 d / length^2, where the matrix M, of
determinant 1, stretches the field and its velocities along one direction, such as a coast's.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.storable import storable
from cgfilter.ocean.model.sites import Pairs, Sites

NEGLIGIBLE_EXPONENT = -25.0  # far below it single precision turns subnormal, and slow
LEAST_SQUARE = 1e-12  # of a scaled distance, since a root has no finite gradient at 0


class Block(NamedTuple):
    """The covariance [[uu, uv + turn], [uv - turn, vv]] of two velocities."""

    uu: Tensor
    uv: Tensor
    vv: Tensor
    turn: Tensor | float = 0.0

    def plus(self, other: "Block") -> "Block":
        """The covariance of the sum of two independent fields."""
        uu, uv, vv, turn = other
        return Block(self.uu + uu, self.uv + uv, self.vv + vv, self.turn + turn)

    def matrix(self) -> Tensor:
        """From entries (..., n, m) to (..., 2 n, 2 m), in the order u 0, v 0, u 1, ..."""
        rows = ((self.uu, self.uv + self.turn), (self.uv - self.turn, self.vv))
        blocks = torch.stack([torch.stack(row, -1) for row in rows], -3)  # (..., n, 2, m, 2)
        return blocks.flatten(-2).flatten(-3, -2)


class Spectrum(NamedTuple):
    """Random waves of phase k x + frequency t, before they are turned and stretched.

    Lengths and speeds are in the part's own units. `cosine` and `sine` are the velocities u + i v
    that the phase's cosine and sine multiply.
    """

    wavenumber: np.ndarray
    frequency: np.ndarray
    cosine: np.ndarray
    sine: np.ndarray


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """Its numbers are tensors, in metres and seconds, so that they can be fitted."""

    name: str
    speed: Tensor
    length: Tensor
    time: Tensor
    stretch: Tensor
    """(a, b) in M = [[h + a, b], [b, h - a]], with h^2 = 1 + a^2 + b^2."""

    @abstractmethod
    def covariance(self, pairs: Pairs) -> Block:
        """Of the velocities at the two sites of each pair."""

    def spectrum(
        self, generator: np.random.Generator, shape: tuple[int, int], coriolis: float
    ) -> Spectrum:
        """Waves whose mean covariance is the part's. By default, (1 + s) exp(-s) in u and in v."""
        # A cosine has the mean square 1/2, so this amplitude gives each component a unit variance.
        amplitude = np.full(shape, math.sqrt(2) + 0j)
        wavenumber = _matern_wavenumber(generator, shape, 1)
        return Spectrum(wavenumber, np.zeros(shape), cosine=amplitude, sine=-1j * amplitude)

    def amplitude(self, sites: Sites, draws: Tensor) -> Tensor | float:
        """A factor on each wave at `sites`, which may use standard normals (member, wave, kind)."""
        return 1.0

    def character(self) -> str:
        """What its scales do not say of it, in a few words."""
        return ""

    def resolvable(self) -> list["Part"]:
        """Parts that add up to this one, each a field that can be held on nodes."""
        return [self]

    def metric(self) -> tuple[Tensor, Tensor, Tensor]:
        """xx, xy and yy of M."""
        h = (1 + self.stretch.square().sum()).sqrt()
        a, b = self.stretch
        return h + a, b, h - a

    def decay(self, pairs: Pairs) -> tuple[Tensor, Tensor]:
        """s, and speed^2 exp(-s - |t| / time)."""
        xx, xy, yy = pairs.squares
        a, b, c = (m / self.length**2 for m in self.metric())
        # M has the determinant 1, so the inverse of [[a, b], [b, c]] goes as [[c, -b], [-b, a]].
        s_squared = xx * c - xy * (2 * b) + yy * a
        s = s_squared.clamp(min=LEAST_SQUARE).sqrt()
        exponent = pairs.lag * (-1 / self.time) - s
        decay = exponent.clamp(min=NEGLIGIBLE_EXPONENT).exp()
        # What was clamped becomes exactly zero.
        return s, (decay - 2 * math.exp(NEGLIGIBLE_EXPONENT)).relu() * self.speed**2


@storable("ocean_eddies")
@dataclass(frozen=True, eq=False)
class Eddies(Part):
    """The curl of a stream function plus the gradient of a potential, both Matérn 5/2.

    With the share a of the energy in the potential, the covariance is
    exp(-s) ((1 + s - (1 - a) s^2) M + (1 - 2 a) d d^T / length^2).
    """

    divergent: Tensor

    def covariance(self, pairs: Pairs) -> Block:
        s, decay = self.decay(pairs)
        across = decay * (1 + s * (1 - (1 - self.divergent) * s))
        along = decay * ((1 - 2 * self.divergent) / self.length**2)
        entries = zip(self.metric(), pairs.squares, strict=True)
        return Block(*(across * m + along * square for m, square in entries))

    def character(self) -> str:
        return f"eddies, {float(self.divergent):.0%} divergent"

    @property
    def stream_variance(self) -> Tensor:
        """Of the stream function: a Matérn 5/2 field's slope has 1 / (3 length^2) of its own."""
        return 3 * (1 - self.divergent) * (self.speed * self.length) ** 2

    def spectrum(
        self, generator: np.random.Generator, shape: tuple[int, int], coriolis: float
    ) -> Spectrum:
        # A divergent wave moves water along its wavenumber, and a rotational one across it.
        velocity = np.where(generator.random(shape) < float(self.divergent), 2, 2j)
        wavenumber = _matern_wavenumber(generator, shape, 2)
        return Spectrum(wavenumber, np.zeros(shape), cosine=velocity, sine=np.zeros_like(velocity))


@storable("ocean_oscillation")
@dataclass(frozen=True, eq=False)
class Oscillation(Part):
    """A current that turns, with a slowly changing amplitude and phase.

    The covariance is (1 + s) exp(-s) (M cos(w t) + rotary J sin(w t)), where J is a quarter turn.
    """

    rotary: Tensor
    """1 if it turns clockwise at a positive frequency, -1 if the other way, 0 if to and fro."""
    frequency: float | None
    """w, in radians a second. None is the Coriolis parameter amid the first sites."""

    def covariance(self, pairs: Pairs) -> Block:
        s, decay = self.decay(pairs)
        averaging = pairs.outer(self._leg_mean(pairs.first), self._leg_mean(pairs.second))
        envelope = decay * (1 + s) * averaging
        frequency = self._frequency(pairs.first).mean(-1)[..., None, None]
        phase = frequency.to(pairs.dtype) * pairs.delay
        even = envelope * phase.cos()
        xx, xy, yy = self.metric()
        return Block(even * xx, even * xy, even * yy, envelope * phase.sin() * self.rotary)

    def spectrum(
        self, generator: np.random.Generator, shape: tuple[int, int], coriolis: float
    ) -> Spectrum:
        sense = np.where(2 * generator.random(shape) - 1 < float(self.rotary), 1, -1)
        waves = super().spectrum(generator, shape, coriolis)
        return waves._replace(frequency=sense * (self.frequency or coriolis))

    def amplitude(self, sites: Sites, draws: Tensor) -> Tensor:
        return self._leg_mean(sites)[..., None]

    def character(self) -> str:
        if self.frequency is None:
            return "turns at the local frequency"
        return f"tide, {(1 + float(self.rotary)) / 2:.0%} clockwise"

    def resolvable(self) -> list[Part]:
        # An ellipse is a clockwise circle plus an anticlockwise one. In each, u and v at one time
        # give the phase, so nodes that hold them can carry the oscillation on.
        shares = {sense: (1 + sense * self.rotary) / 2 for sense in (1, -1)}
        return [
            replace(self, speed=self.speed * share.sqrt(), rotary=torch.full_like(share, sense))
            for sense, share in shares.items()
            if share > 0
        ]

    def _frequency(self, sites: Sites) -> Tensor:
        local = sites.coriolis
        return local if self.frequency is None else torch.full_like(local, self.frequency)

    def _leg_mean(self, sites: Sites) -> Tensor:
        """What a long leg's mean leaves of the oscillation: sin(x) / x, with x = w excess / 2."""
        return torch.sinc(self._frequency(sites) * sites.excess / (2 * math.pi))


@storable("ocean_slip")
@dataclass(frozen=True, eq=False)
class Slip(Part):
    """How each kind of buoy moves against the average one: by wind, waves and shear.

    Each kind has a field of its own, and its `loading` of one that all share, as they do the wind.
    Between the kinds k and l the covariance is (1 + s) exp(-s) M (F F^T)[k, l]; F is `factor`.
    """

    loading: Tensor
    """(kind,)"""
    own: Tensor | None = None
    """(kind,): the size of each kind's own field, if those are not all 1."""

    def factor(self) -> Tensor:
        """F in the kinds' covariance F F^T. The last row is a kind of unknown loading."""
        loading = torch.nn.functional.pad(self.loading, (0, 1))
        unknown = (1 + self.loading.square().mean()).sqrt()
        sizes = torch.ones_like(self.loading) if self.own is None else self.own
        own = torch.cat([sizes, unknown[None]])
        return torch.cat([loading[:, None], own.diag()], 1)

    def covariance(self, pairs: Pairs) -> Block:
        s, decay = self.decay(pairs)
        factor = self.factor().to(s)
        between_kinds = factor[pairs.first.kind] @ factor[pairs.second.kind].mT
        shared = decay * (1 + s) * between_kinds
        return Block(*(shared * m for m in self.metric()))

    def amplitude(self, sites: Sites, draws: Tensor) -> Tensor:
        return self.factor().to(draws)[sites.kind] @ draws.mT

    def resolvable(self) -> list[Part]:
        return []


def _matern_wavenumber(
    generator: np.random.Generator, shape: tuple[int, int], order: int
) -> np.ndarray:
    """k, where q = k^2 has the density q^(order - 1) (1 + q)^-(order + 3/2).

    Order 1 is the spectrum of a Matérn 3/2 field in the plane, and order 2 that of the gradient of
    a Matérn 5/2 field. A ratio of two gamma variables has this density.
    """
    return np.sqrt(generator.gamma(order, size=shape) / generator.gamma(1.5, size=shape))
