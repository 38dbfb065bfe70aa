"""Draws from a sea's covariance that can be read at any place and time: sums of random waves.

A field is the sum of (a cos(phase) + b sin(phase)) / sqrt(n) over n waves, with the phase
k . x + w t + a random offset. The wavenumbers k are drawn from a part's spectrum. The frequencies w
have a Cauchy distribution of width 1 / time, whose Fourier transform is exp(-|t| / time).
"""

import math

import numpy as np
import torch
from torch import Tensor

from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.parts import Part
from cgfilter.ocean.model.sites import Sites

_WAVES = 16  # for each part
_INSTANT = 1e-2  # seconds: the lifetime of white noise
_AT_ONCE = 2**21  # members times sites times waves


class RandomFields:
    """`count` velocity fields whose covariance is that of `sea.buoys`, about the time `origin`.

    They come in pairs of opposite sign, which halves the draws and steadies an ensemble's centre.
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
        self._waves = [self._part(part, coriolis) for part in sea.parts]
        kinds = generator.normal(size=(*self._shape, len(sea.kinds) + 2))
        self._kinds = self._tensor(kinds)
        # A random wavenumber along the buoys' numbers makes their own errors independent.
        turning = np.full(self._shape, math.sqrt(2) + 0j)
        *self._own, self._of_fixes = (
            self._wave(0 * turning, time, 0.0, turning, 1j * turning, per_tracer=True)
            for time in (float(sea.own_time), _INSTANT, _INSTANT)
        )

    def __call__(self, sites: Sites) -> Tensor:
        """(member, n, 2) at `sites` (member, n), or at (1, n) for every member."""
        size = max(1, _AT_ONCE // (self._count * _WAVES))
        starts = range(0, sites.x.shape[1], size)
        return torch.cat([self._read(sites[:, start : start + size]) for start in starts], 1)

    def _read(self, sites: Sites) -> Tensor:
        sea, members = self._sea, torch.arange(self._count, device=self._device)
        pair = members // 2 if len(sites) > 1 else slice(None)
        where = (sites.x, sites.y, sites.time - self._origin, sites.tracer, 1 + 0 * sites.x)
        coordinates = torch.stack([values.double() for values in where], -1)
        scale = sea.kind_scale.to(self._device)[sites.kind][..., None]
        amplitudes = [part.amplitude(sites, self._kinds[pair]) for part in sea.parts]
        amplitudes += [sea.own_speed * scale, sea.white_variance.sqrt() * scale]
        total = coordinates.new_zeros(())
        for waves, amplitude in zip(self._waves + self._own, amplitudes, strict=True):
            wavenumber, cosine, sine = (values[pair] for values in waves)
            phase = coordinates @ wavenumber.mT
            total = total + (amplitude * phase.cos()) @ cosine + (amplitude * phase.sin()) @ sine
        for time, error in sites.fixes():
            at_fix = coordinates.clone()
            at_fix[..., 2] = time - self._origin
            wavenumber, cosine, sine = (values[pair] for values in self._of_fixes)
            phase = at_fix @ wavenumber.mT
            size = (sea.fix_scale * error)[..., None]
            total = total + size * (phase.cos() @ cosine + phase.sin() @ sine)
        total = total if len(sites) > 1 else total[members // 2]
        sign = 1 - 2 * (members % 2)
        return total * sign[:, None, None]

    def _part(self, part: Part, coriolis: float) -> tuple[Tensor, Tensor, Tensor]:
        spectrum = part.spectrum(self._generator, self._shape, coriolis)
        heading = np.exp(2j * np.pi * self._generator.random(self._shape))
        # On complex numbers, the root of M is z -> p z + q conj(z), and its inverse has -q.
        a, b = part.stretch.tolist()
        p = math.sqrt((1 + math.sqrt(1 + a * a + b * b)) / 2)
        q = complex(a, b) / (2 * p)
        k = spectrum.wavenumber * heading / float(part.length)
        cosine, sine = (float(part.speed) * heading * z for z in (spectrum.cosine, spectrum.sine))
        stretched = (p * z + q * z.conj() for z in (cosine, sine))
        return self._wave(p * k - q * k.conj(), float(part.time), spectrum.frequency, *stretched)

    def _wave(
        self,
        k: np.ndarray,
        time: float,
        frequency: np.ndarray | float,
        cosine: np.ndarray,
        sine: np.ndarray,
        per_tracer: bool = False,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The phase's gradient in (x, y, t, tracer, 1), and the two velocities as (u, v)."""
        frequency = frequency + self._generator.standard_cauchy(self._shape) / time
        along, offset = self._generator.uniform(0, 2 * np.pi, (2, *self._shape))
        gradient = np.stack([k.real, k.imag, frequency, along * per_tracer, offset], -1)
        first, second = (np.stack([z.real, z.imag], -1) / _WAVES**0.5 for z in (cosine, sine))
        return self._tensor(gradient), self._tensor(first), self._tensor(second)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self._device)
