"""Draws from a sea's covariance that can be read at any place and time: sums of random waves.

A field is the sum of (a cos(phase) + b sin(phase)) / sqrt(n) over n waves, with the phase
k . x + w t + a random offset. The wavenumbers k are drawn from a part's spectrum. The frequencies w
have a Cauchy distribution of width 1 / time, whose Fourier transform is exp(-|t| / time).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.parts import Part
from cgfilter.ocean.model.sites import Sites

_WAVES = 16  # for each part
_INSTANT = 1e-2  # seconds: the lifetime of white noise
_AT_ONCE = 2**21  # members times sites times waves


class _Waves(NamedTuple):
    """Of one field, for each pair of members."""

    gradient: Tensor
    """(pair, wave, 5): the phase is its product with (x, y, t, tracer, 1)."""
    cosine: Tensor
    """(pair, wave, 2): the u and v that the phase's cosine multiplies."""
    sine: Tensor

    def at(self, coordinates: Tensor, pair: Tensor | slice, amplitude: Tensor | float) -> Tensor:
        """Their sum (..., n, 2) at `coordinates` (..., n, 5), for the rows `pair`."""
        phase = coordinates @ self.gradient[pair].mT
        of_cosines = (amplitude * phase.cos()) @ self.cosine[pair]
        return of_cosines + (amplitude * phase.sin()) @ self.sine[pair]


class RandomFields:
    """`count` velocity fields whose covariance is that of `sea.buoys`, about the time `origin`.

    They come in pairs of opposite sign, which halves the draws and steadies an ensemble's centre.
    Inertial motion turns at the one frequency `coriolis` everywhere.
    """

    def __init__(
        self,
        sea: SeaCovariance,
        count: int,
        coriolis: float,
        origin: float,
        generator: np.random.Generator,
        device: torch.device,
    ) -> None:
        self._sea, self._count, self._origin = sea, count, origin
        self._generator, self._device = generator, device
        self._shape = (math.ceil(count / 2), _WAVES)  # one draw for each pair of members
        self._of_parts = [self._part(part, coriolis) for part in sea.parts]
        # The slip has a shared field, one for each kind, and one for an unknown kind.
        self._kinds = self._tensor(generator.normal(size=(*self._shape, len(sea.kinds) + 2)))
        self._lasting = self._own_error(float(sea.own_time))
        self._noise = self._own_error(_INSTANT)
        self._of_fixes = self._own_error(_INSTANT)

    def __call__(self, sites: Sites) -> Tensor:
        """(member, n, 2) at `sites` (member, n), or at (1, n) for every member."""
        size = max(1, _AT_ONCE // (self._count * _WAVES))
        starts = range(0, sites.x.shape[1], size)
        return torch.cat([self._read(sites[:, start : start + size]) for start in starts], 1)

    def _read(self, sites: Sites) -> Tensor:
        sea, members = self._sea, torch.arange(self._count, device=self._device)
        # Sites that all the members share are read once for each pair.
        shared = len(sites) == 1
        pair = slice(None) if shared else members // 2
        where = (
            sites.x,
            sites.y,
            sites.time - self._origin,
            sites.tracer,
            torch.ones_like(sites.x),
        )
        coordinates = torch.stack([values.double() for values in where], -1)
        scale = sea.kind_scale.to(self._device)[sites.kind][..., None]
        total = self._lasting.at(coordinates, pair, sea.own_speed * scale)
        total += self._noise.at(coordinates, pair, sea.white_variance.sqrt() * scale)
        for part, waves in zip(sea.parts, self._of_parts, strict=True):
            total += waves.at(coordinates, pair, part.amplitude(sites, self._kinds[pair]))
        # A fix's error is read at the fix's own time, so the two legs that share it agree.
        for time, error in sites.fixes():
            at_fix = coordinates.clone()
            at_fix[..., 2] = time - self._origin
            total += self._of_fixes.at(at_fix, pair, (sea.fix_scale * error)[..., None])
        if shared:
            total = total[members // 2]
        sign = 1 - 2 * (members % 2)
        return total * sign[:, None, None]

    def _own_error(self, lifetime: float) -> _Waves:
        """Of a unit variance, the same everywhere, and independent from buoy to buoy."""
        amplitude = np.full(self._shape, math.sqrt(2) + 0j)
        k = np.zeros_like(amplitude)
        return self._waves(k, lifetime, 0.0, amplitude, 1j * amplitude, per_tracer=True)

    def _part(self, part: Part, coriolis: float) -> _Waves:
        """The part's spectrum, with each wave turned to a random heading and then stretched."""
        spectrum = part.spectrum(self._generator, self._shape, coriolis)
        heading = np.exp(2j * np.pi * self._generator.random(self._shape))
        # On complex numbers, the root of M is z -> p z + q conj(z), and its inverse has -q.
        a, b = part.stretch.tolist()
        p = math.sqrt((1 + math.sqrt(1 + a * a + b * b)) / 2)
        q = complex(a, b) / (2 * p)
        k = spectrum.wavenumber * heading / float(part.length)
        cosine, sine = (float(part.speed) * heading * z for z in (spectrum.cosine, spectrum.sine))
        stretched = (p * z + q * z.conj() for z in (cosine, sine))
        return self._waves(p * k - q * k.conj(), float(part.time), spectrum.frequency, *stretched)

    def _waves(
        self,
        k: np.ndarray,
        time: float,
        frequency: np.ndarray | float,
        cosine: np.ndarray,
        sine: np.ndarray,
        per_tracer: bool = False,
    ) -> _Waves:
        """From complex wavenumbers and velocities (pair, wave), for a field that lasts `time`."""
        frequency = frequency + self._generator.standard_cauchy(self._shape) / time
        # A random wavenumber along the buoys' numbers makes their own errors independent.
        along, offset = self._generator.uniform(0, 2 * np.pi, (2, *self._shape))
        gradient = np.stack([k.real, k.imag, frequency, along * per_tracer, offset], -1)
        velocities = (np.stack([z.real, z.imag], -1) / _WAVES**0.5 for z in (cosine, sine))
        return _Waves(*map(self._tensor, (gradient, *velocities)))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self._device)
