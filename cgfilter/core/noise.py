"""A model's noise amplitudes as real matrices."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.matrices import real_matrix
from cgfilter.core.tensors import like


@dataclass(frozen=True, eq=False)
class FullNoise:
    """Noise `matrix @ dW`, with a matrix of shape (*batch, state, sources).

    A model returns this where a plain tensor of diagonal amplitudes is not enough.
    """

    matrix: Tensor


Noise = Tensor | float | FullNoise


def amplitudes(noise: Tensor | float, state: Tensor) -> Tensor:
    """Diagonal noise with one amplitude for each entry of `state`."""
    if not isinstance(noise, Tensor):
        noise = torch.as_tensor(noise, dtype=state.dtype.to_real(), device=state.device)
    return like(noise, state).expand(*noise.shape[:-1], state.shape[-1])


def real_deviations(noise: Tensor | float, state: Tensor) -> Tensor:
    """Diagonal noise as the amplitude of each entry of `to_real(state)`."""
    values = amplitudes(noise, state).abs()
    return values.repeat_interleave(2, -1) / math.sqrt(2) if state.is_complex() else values


def real_factor(noise: Noise, state: Tensor, complex_sources: bool) -> Tensor:
    """The real matrix that takes independent real Wiener increments to `to_real(state)`."""
    full = isinstance(noise, FullNoise)
    matrix = like(noise.matrix, state) if full else amplitudes(noise, state).diag_embed()  # type: ignore[union-attr,arg-type]
    if not (state.is_complex() or complex_sources):
        return matrix
    factor = real_matrix(matrix.to(state.dtype.to_complex()))
    factor = factor / math.sqrt(2) if complex_sources else factor[..., ::2]
    return factor if state.is_complex() else factor[..., ::2, :]
