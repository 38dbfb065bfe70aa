"""Networks in training mode, whose results are random or depend on the rest of the batch."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from torch import nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from cgfilter.core.errors import InputError

EVAL_ADVICE = "Call model.eval() first, or .eval() on each network that the model uses."

_RANDOM = "which makes it random"
_LAYERS: dict[object, tuple[str, str]] = {
    functional.dropout: ("Dropout", _RANDOM),
    functional.dropout1d: ("Dropout1d", _RANDOM),
    functional.dropout2d: ("Dropout2d", _RANDOM),
    functional.dropout3d: ("Dropout3d", _RANDOM),
    functional.alpha_dropout: ("AlphaDropout", _RANDOM),
    functional.feature_alpha_dropout: ("FeatureAlphaDropout", _RANDOM),
    functional.multi_head_attention_forward: ("attention with Dropout", _RANDOM),
    functional.rrelu: ("RReLU", _RANDOM),
    functional.batch_norm: (
        "BatchNorm",
        "or without running statistics, which makes it depend on the rest of the batch",
    ),
}
_ATTENTION_RATE = 10  # the place of dropout_p among the arguments of attention


class TrainingModeGuard(TorchFunctionMode):
    """Refuses such a layer just before the equation named `label` would run it.

    Watching calls finds the layers of networks that the model does not hold, and passes over those
    that it holds but does not use.
    """

    def __init__(self, label: str) -> None:
        super().__init__()
        self._label = label

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if kwargs.get("training") and func in _LAYERS:
            attention = func is functional.multi_head_attention_forward
            rate = args[_ATTENTION_RATE] if attention else kwargs.get("p")
            if rate != 0:
                layer, effect = _LAYERS[func]
                raise InputError(
                    f"{self._label} uses {layer} in training mode, {effect}. {EVAL_ADVICE}"
                )
        return func(*args, **kwargs)


@contextmanager
def buffers_kept(model: object) -> Iterator[None]:
    """Undo what calls do to the buffers of the model's modules, such as running statistics."""
    saved = [
        (module, name, buffer, buffer.clone())
        for module in _modules(model)
        if module.training
        for name, buffer in module.named_buffers(recurse=False)
        if buffer.layout == torch.strided and not nn.parameter.is_lazy(buffer)
    ]
    try:
        yield
    finally:
        for module, name, buffer, values in saved:
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            # A needless write would spoil any graph that holds the buffer.
            if not torch.allclose(buffer, values, rtol=0, atol=0, equal_nan=True):
                buffer.copy_(values)


def _modules(model: object) -> Iterator[nn.Module]:
    """The model if it is a module, and those that it holds, alone or in a list or dict."""
    for value in [model, *vars(model).values()]:
        held = list(value.values()) if isinstance(value, dict) else value
        for item in held if isinstance(held, list | tuple) else [held]:
            if isinstance(item, nn.Module):
                yield from item.modules()
