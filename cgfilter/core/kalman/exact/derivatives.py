"""Autograd through a compiled loop that has a twin in PyTorch."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd is recording what is done to any of them."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def differentiable_gradients(
    twin: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], by_outputs: Sequence[Tensor]
) -> list[Tensor | None]:
    """The gradients by the `inputs`, by autograd through the `twin`.

    A compiled adjoint cannot be differentiated again, so second derivatives come this way.
    """
    inputs = [tensor.view_as(tensor) for tensor in inputs]  # one may depend on another
    pairs = [pair for pair in zip(twin(*inputs), by_outputs, strict=False) if pair[0].requires_grad]
    outputs, weights = zip(*pairs, strict=True)
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(
        torch.autograd.grad(outputs, wanted, weights, create_graph=True, allow_unused=True)
    )
    return [next(found) if tensor.requires_grad else None for tensor in inputs]
