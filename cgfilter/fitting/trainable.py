"""The numbers of a model that are to be fitted, seen as one real vector."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from numbers import Real

import torch
from torch import Tensor, nn

from cgfilter.core.errors import InputError
from cgfilter.core.tensors import cast, from_real, to_real


class Trainable:
    """The attributes `names` of `model`.

    By default they are its tensors that require a gradient, and for a dataclass that has none, its
    real-valued fields.
    """

    def __init__(self, model: object, names: Sequence[str] | None = None) -> None:
        self._model, self._held = model, _tensors(model)
        if names is None:
            names = [n for n, tensor in self._held.items() if tensor.requires_grad]
            frozen = any(isinstance(tensor, nn.Parameter) for tensor in self._held.values())
            names = names or ([] if frozen else _real_fields(model))
        if not names:
            raise InputError(
                f"{type(model).__name__} has nothing to fit. Hold each unknown in a "
                "torch.nn.Parameter, or name its attributes in parameters=[...]."
            )
        self.tensors = {n: self._find(n) for n in ([names] if isinstance(names, str) else names)}
        """By name. A plain number has a tensor that stands in for it during the fit."""

    def _find(self, name: str) -> Tensor:
        if name in self._held:
            if not self._held[name].is_leaf:
                raise InputError(
                    f"{name} was computed from another tensor, so it cannot be fitted. Keep that "
                    "one as a torch.nn.Parameter, and compute from it inside the equations."
                )
            return self._held[name]
        value = getattr(self._model, name, None) if isinstance(name, str) else None
        if not isinstance(value, Real) or isinstance(value, bool):
            known = ", ".join(dict.fromkeys([*self._held, *_real_fields(self._model)])) or "none"
            raise InputError(f"The model has no number named {name!r}. It has: {known}.")
        return torch.tensor(float(value), dtype=torch.float64)

    @contextmanager
    def attached(self, double: bool) -> Iterator[None]:
        """Let the model's results be differentiated by these, with `double` in float64.

        Afterwards each keeps its new value, in its old type.
        """
        numbers = self.tensors.keys() - self._held.keys()
        before = [(t, t.dtype, t.requires_grad) for t in self._held.values() if t.is_leaf]
        try:
            if double:
                for tensor, _, _ in before:
                    tensor.data = cast(tensor.data, tensor.device, torch.float64)
            for tensor in self.tensors.values():
                tensor.requires_grad_()
            for name in numbers:
                # The model may be a frozen dataclass.
                object.__setattr__(self._model, name, self.tensors[name])
            yield
        finally:
            for tensor, dtype, required_grad in before:
                tensor.requires_grad_(required_grad)
                tensor.data = tensor.data.to(dtype)
            for name in numbers:
                object.__setattr__(self._model, name, self.tensors[name].item())

    def read(self) -> Tensor:
        """The vector, in float64 on the host. A complex entry is two real ones."""
        return _join([tensor.detach() for tensor in self.tensors.values()])

    def write(self, vector: Tensor) -> None:
        """Give the model these values."""
        with torch.no_grad():
            for name, value in self.split(vector).items():
                self.tensors[name].copy_(value)

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """A vector's entries by name, shaped like the tensors."""
        parts = vector.split(self._counts())
        return {
            name: from_real(part.clone(), tensor.is_complex()).reshape(tensor.shape)
            for (name, tensor), part in zip(self.tensors.items(), parts, strict=True)
        }

    def places(self) -> dict[str, Tensor]:
        """The indices of each tensor's entries in the vector."""
        counts = self._counts()
        indices = torch.arange(sum(counts), device="cpu").split(counts)
        return dict(zip(self.tensors, indices, strict=True))

    def _counts(self) -> list[int]:
        return [tensor.numel() * (1 + tensor.is_complex()) for tensor in self.tensors.values()]

    def gradient(self, value: Tensor) -> Tensor:
        """That of a scalar by the vector. It leaves every `grad` alone."""
        if not value.requires_grad:
            return torch.zeros_like(self.read())
        tensors = list(self.tensors.values())
        return _join(torch.autograd.grad(value, tensors, materialize_grads=True))

    def sizes(self) -> Tensor:
        """A typical size for each entry: the rms of its tensor, or 1 where that is zero."""
        parts = [_join([tensor.detach()]) for tensor in self.tensors.values()]
        sizes = torch.cat([part.square().mean().sqrt().expand_as(part) for part in parts])
        return torch.where(sizes > 0, sizes, 1.0)


def _join(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([to_real(t.flatten()).to("cpu", torch.float64) for t in tensors])


def _tensors(model: object) -> dict[str, Tensor]:
    """Each floating tensor that the model holds, itself or in a module, under its first name."""
    found: dict[str, Tensor] = {}
    for name, value in [("", model), *vars(model).items()]:
        if isinstance(value, nn.Module):
            found |= dict([*value.named_parameters(name), *value.named_buffers(name)])
        elif isinstance(value, Tensor):
            found[name] = value
    # A tensor that is held under two names must be fitted once.
    first = {id(tensor): name for name, tensor in reversed(found.items())}
    floating = {n: t for n, t in found.items() if t.is_floating_point() or t.is_complex()}
    return {name: tensor for name, tensor in floating.items() if first[id(tensor)] == name}


def _real_fields(model: object) -> list[str]:
    """The fields of a dataclass that hold a float, or do so by default."""
    declared = fields(model) if is_dataclass(model) else ()
    pairs = {f.name: (f.default, getattr(model, f.name, None)) for f in declared if f.init}
    return [name for name, pair in pairs.items() if any(isinstance(v, float) for v in pair)]
