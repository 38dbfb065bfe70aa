"""Energy and enstrophy of a layered flow, by mode and by wavenumber (the paper's appendix A)."""

from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.tensors import like
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow


class Spectra(NamedTuple):
    """Each is real (..., wavenumber), for the wavenumbers 0, 1, ..., and sums to a domain mean.

    Layers count by their share w of the depth, which in the paper is a half.
    """

    kinetic: Tensor
    """sum of w |grad psi|^2"""
    potential: Tensor
    """-sum of w psi S psi; for two equal layers, kd^2 (psi1 - psi2)^2 / 4"""
    total: Tensor
    """kinetic + potential"""
    enstrophy: Tensor
    """sum of w q^2"""


def spectra(flow: QGFlow, modes: Modes, psi: Tensor) -> Spectra:
    """The spectra of the stream function, complex (..., layer, mode).

    Args:
        flow: For the layers' depths and stretching.
        modes: Those of `psi`.
        psi: The stream function.

    Returns:
        Kinetic, potential and total energy, and enstrophy, each (..., wavenumber).
    """
    if psi.shape[-2:] != (flow.layers, len(modes)) or not psi.is_complex():
        raise InputError(
            f"psi must be complex, (..., {flow.layers}, {len(modes)}); not {psi.dtype} of shape "
            f"{tuple(psi.shape)}."
        )
    depths = like(torch.tensor(flow.depths, dtype=torch.float64, device="cpu"), psi)
    shares = (depths / depths.sum())[:, None]

    def binned(a: Tensor, b: Tensor) -> Tensor:
        """Each mode stands for its mirror image too."""
        return by_wavenumber(modes, 2 * (shares * (a.conj() * b).real).sum(-2))

    q = flow.potential_vorticity(modes, psi)
    kinetic = binned(psi, like(modes.k_squared, psi) * psi)
    potential = binned(psi, -flow.stretching().to(psi) @ psi)
    return Spectra(kinetic, potential, kinetic + potential, binned(q, q))


def by_wavenumber(modes: Modes, values: Tensor) -> Tensor:
    """Sum (..., mode) into (..., wavenumber).

    A mode is shared between the two whole wavenumbers around |k|, the nearer taking more. One with
    a whole |k| goes entirely into its own bin.
    """
    size = modes.k_squared.sqrt()
    bins = torch.arange(int(size.max().ceil()) + 1, device="cpu")
    shares = (1 - (size[:, None] - bins).abs()).clamp(min=0)  # (mode, wavenumber)
    return values @ like(shares, values)
