"""Real views of complex states, precision and seeds."""

import hashlib
import typing
from collections.abc import Callable, Hashable
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from cgfilter.core.errors import InputError
from cgfilter.core.inputs import ArrayLike as ArrayLike
from cgfilter.core.inputs import as_floating as as_floating

T = TypeVar("T")


def to_real(state: Tensor) -> Tensor:
    """A state as a real vector.

    Args:
        state: (..., n), real or complex.

    Returns:
        A real state as it is; a complex one as (..., 2 n), in the order re 0, im 0, re 1, ...
    """
    if not state.is_complex():
        return state
    return torch.view_as_real(state.resolve_conj()).flatten(-2)


def to_complex(pairs: Tensor) -> Tensor:
    """The inverse of `to_real` for a complex state."""
    *batch, size = pairs.shape
    return torch.view_as_complex(pairs.contiguous().view(*batch, size // 2, 2))


def from_real(vector: Tensor, is_complex: bool) -> Tensor:
    """The inverse of `to_real`.

    Args:
        vector: Real, (..., 2 n) for a complex state and (..., n) for a real one.
        is_complex: Which of the two it is.

    Returns:
        The state, (..., n).
    """
    return to_complex(vector) if is_complex else vector


def filled(values: Tensor, stand_in: float = 0.0) -> Tensor:
    """`values` with a `stand_in` for each NaN. Unlike `nan_to_num`, it has a complex gradient."""
    return torch.where(values.isnan(), stand_in, values)


def take(values: Tensor, index: Tensor) -> Tensor:
    """values[..., index], by the call that is several times faster than indexing."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def cast(tensor: Tensor, device: torch.device, precision: torch.dtype) -> Tensor:
    """`tensor` on `device` at the real `precision`. Complex stays complex; indices stay whole."""
    if tensor.is_complex():
        return tensor.to(device, precision.to_complex())
    return tensor.to(device, precision if tensor.is_floating_point() else None)


def like(tensor: Tensor, other: Tensor) -> Tensor:
    """`tensor` on the device and at the precision of `other`."""
    return cast(tensor, other.device, other.dtype.to_real())


def align(u1: Tensor, u2: Tensor) -> tuple[Tensor, Tensor]:
    """Both states with one batch shape, at the higher of their precisions."""
    if u1.ndim == 0 or u2.ndim == 0:
        raise InputError("A state needs a last axis for its variables: write [0.0] for one.")
    if u1.device != u2.device:
        raise InputError(
            f"The observed state is on {u1.device} but the hidden one on {u2.device}. Move one."
        )
    try:
        batch = torch.broadcast_shapes(u1.shape[:-1], u2.shape[:-1])
    except RuntimeError:
        raise InputError(
            f"The observations have batch shape {tuple(u1.shape[:-1])}, which does not go with the "
            f"hidden state's {tuple(u2.shape[:-1])}."
        ) from None
    precision = torch.promote_types(u1.dtype, u2.dtype).to_real()
    u1, u2 = (cast(u, u.device, precision).expand(*batch, -1) for u in (u1, u2))
    return u1, u2


def derive_seed(*parts: object) -> int:
    """A seed that depends on `parts` alone, so that a random stream can be entered anywhere."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=7).digest(), "big")


def draw_seed(generator: torch.Generator) -> int:
    """One seed from the caller's generator."""
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


def normal(shape: tuple[int, ...], other: Tensor, generator: torch.Generator) -> Tensor:
    """Real standard normals, on the device and at the precision of `other`."""
    precision = other.dtype.to_real()
    noise = torch.randn(shape, generator=generator, device=generator.device, dtype=precision)
    return noise.to(other.device)


def seeded(other: Tensor, *parts: object) -> torch.Generator:
    """A new generator for tensors like `other`, seeded by `parts`."""
    device = other.device if other.is_cuda else torch.device("cpu")
    return torch.Generator(device).manual_seed(derive_seed(*parts))


def recomputed(function: Callable[..., T], *arguments: object, needed: bool = True) -> T:
    """function(*arguments), whose inner results autograd makes again rather than keep them.

    Setting that up takes seconds the first time, so say when it is not `needed`.
    """
    if not (needed and torch.is_grad_enabled()):
        return function(*arguments)
    result: T = checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
    return result


class Tables:
    """Constants that are built once for each device and precision that asks for them.

    With `enabled` false nothing is kept: constants made from trainable parameters belong to one
    autograd graph, and to the parameters' values at that time.
    """

    _LIMIT = 64  # uneven time steps would otherwise add an entry at every step

    def __init__(self, enabled: bool = True) -> None:
        self._enabled = enabled
        self._entries: dict[Hashable, object] = {}

    def get(self, key: Hashable, other: Tensor, build: Callable[[], T]) -> T:
        """The result of `build` for this `key` and tensors like `other`."""
        if not self._enabled:
            return build()
        full_key = (key, other.device, other.dtype.to_real())
        if full_key not in self._entries:
            if len(self._entries) >= self._LIMIT:
                self._entries.clear()
            self._entries[full_key] = build()
        return typing.cast(T, self._entries[full_key])


def trainable(*values: object) -> bool:
    """Whether any of `values` may change: a module, or a tensor that requires a gradient."""
    modules = any(isinstance(value, torch.nn.Module) for value in values)
    return modules or any(isinstance(value, Tensor) and value.requires_grad for value in values)
