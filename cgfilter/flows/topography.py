"""Bottom topography as Fourier coefficients."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_number
from cgfilter.flows.modes import Modes

_SAMPLES = 256  # points on each side of the grid on which a function is sampled
_ROUNDING = 1e-13  # of its largest coefficient: smaller ones are dropped


@dataclass(frozen=True, eq=False)
class Topography:
    """h = sum of 2 Re(coefficient exp(i k.x)) over these wavenumbers; each field is (term,)."""

    kx: Tensor
    ky: Tensor
    coefficients: Tensor

    def on(self, modes: Modes) -> Tensor:
        """The coefficients on `modes`, complex128 (mode,). Terms beyond them are left out."""
        values = self.coefficients.to("cpu", torch.complex128)
        result = values.new_zeros(len(modes))
        # A term in the other half plane is the conjugate of the mode at -k.
        for sign, terms in ((1, values), (-1, values.conj())):
            index = modes.index(sign * self.kx, sign * self.ky)
            result = result.index_add(0, index[index >= 0], terms[index >= 0])
        return result

    def shifted(self, x: float) -> "Topography":
        """The same bottom, moved east by `x`."""
        phase = torch.exp(-1j * x * self.kx.double())
        return Topography(self.kx, self.ky, self.coefficients * phase)


TopographyLike = (
    Topography | Callable[[Tensor, Tensor], Tensor] | Sequence[Mapping[str, float]] | None
)


def as_topography(given: TopographyLike) -> Topography:
    """From a function h(x, y), a list of terms {kx, ky, cos, sin}, or None for a flat bottom."""
    if isinstance(given, Topography):
        return given
    if callable(given):
        return _sample(given)
    if given is not None and (isinstance(given, str) or not isinstance(given, Sequence)):
        raise InputError("topography must be a function of x and y, or a list of its modes.")
    terms = [_term(term) for term in given or ()]
    kx, ky = (torch.tensor([t[n] for t in terms], dtype=torch.long, device="cpu") for n in (0, 1))
    values = torch.tensor([t[2] for t in terms], dtype=torch.complex128, device="cpu")
    return Topography(kx, ky, values)


def _term(term: Mapping[str, float]) -> tuple[int, int, complex]:
    if not isinstance(term, Mapping) or not set(term) <= {"kx", "ky", "cos", "sin"}:
        raise InputError(f"A term of the topography looks like {{kx: 1, ky: 0, cos: 40}}: {term}.")
    kx, ky, cos, sin = (
        require_number(f"topography {key}", term.get(key, 0)) for key in ("kx", "ky", "cos", "sin")
    )
    if not (kx.is_integer() and ky.is_integer()):
        raise InputError(f"The bottom is periodic, so kx and ky must be whole numbers: {term}.")
    return int(kx), int(ky), complex(cos, -sin) / 2


def _sample(height: Callable[[Tensor, Tensor], Tensor]) -> Topography:
    axis = torch.arange(_SAMPLES, dtype=torch.float64, device="cpu") * (2 * math.pi / _SAMPLES)
    y, x = torch.meshgrid(axis - math.pi, axis - math.pi, indexing="ij")
    field = torch.as_tensor(height(x, y), dtype=torch.float64, device="cpu").expand_as(x)
    if not bool(field.isfinite().all()):
        raise InputError("The topography is not finite everywhere on [-pi, pi)^2.")
    modes = Modes(_SAMPLES // 2 - 1, square=True)
    values = modes.from_grid(field)
    # A coefficient that is zero may still have a gradient.
    keep = (values.abs() > _ROUNDING * values.abs().max()) | values.requires_grad
    return Topography(modes.kx[keep], modes.ky[keep], values[keep])
