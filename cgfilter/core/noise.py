"""A model's noise amplitudes as real matrices."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.inputs import ArrayLike, as_floating
from cgfilter.core.linalg.matrices import real_matrix
from cgfilter.core.tensors import like


@dataclass(frozen=True, eq=False)
class FullNoise:
    """Noise `matrix @ dW`, which a model returns where diagonal amplitudes are not enough.

    Args:
        matrix: (*batch, state, sources), real or complex.
    """

    matrix: Tensor

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", as_floating(self.matrix, double=True))


Noise = ArrayLike | FullNoise


def amplitudes(noise: ArrayLike, state: Tensor) -> Tensor:
    """Diagonal noise with one amplitude for each entry of `state`."""
    if isinstance(noise, float | int):
        size, precision = state.shape[-1:], state.dtype.to_real()
        return torch.full(size, noise, dtype=precision, device=state.device)
    values = like(as_floating(noise, double=True), state)
    return values.expand(*values.shape[:-1], state.shape[-1])


def real_deviations(noise: ArrayLike, state: Tensor) -> Tensor:
    """Diagonal noise as the amplitude of each entry of `to_real(state)`."""
    values = amplitudes(noise, state).abs()
    return values.repeat_interleave(2, -1) / math.sqrt(2) if state.is_complex() else values


def real_factor(noise: Noise, state: Tensor, complex_sources: bool) -> Tensor:
    """The real matrix that takes independent real Wiener increments to `to_real(state)`."""
    if isinstance(noise, FullNoise):
        matrix = like(noise.matrix, state)
    else:
        matrix = amplitudes(noise, state).diag_embed()
    if not (state.is_complex() or complex_sources):
        return matrix
    factor = real_matrix(matrix.to(state.dtype.to_complex()))
    factor = factor / math.sqrt(2) if complex_sources else factor[..., ::2]
    return factor if state.is_complex() else factor[..., ::2, :]
