"""Finding the parameters that reach the likelihood by a way that autograd does not see."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from cgfilter.core.errors import CGFilterError, InputError
from cgfilter.core.tensors import seeded
from cgfilter.fitting.maximum import FEW, Objective
from cgfilter.fitting.trainable import Trainable

# Steps as shares of a parameter's size. Several, so that rounding shows as their disagreement.
_STEPS = {torch.float64: (1e-5, 3e-6, 1e-4), torch.float32: (2e-3, 1e-3, 5e-3)}
_AGREEMENT = 0.01  # the share by which a slope may differ from the gradient
_FEWEST_SLOPES = 3  # that must be found, and agree, before a gradient is called cut
_NEGLIGIBLE = 1e-3  # a change of the log-likelihood over the whole size of a parameter
_NUDGE = 0.05  # of each parameter's size: enough to leave a stationary point
_OUT_OF_DOMAIN = (CGFilterError, ValueError, OverflowError)  # `math` raises the last two


def require_whole_gradient_near(objective: Objective, start: Tensor) -> None:
    """Raise an `InputError` if the gradient misses a part of the slope just beside `start`.

    The start itself would not do: `math.cos(angle)` has no slope to miss at an angle of zero.
    """
    unknowns = objective.unknowns
    shares = _NUDGE * _uneven(start)
    # Towards zero, since a bound such as that of a correlation lies the other way.
    nudged = torch.where(start == 0, shares * unknowns.sizes(), start * (1 - shares))
    try:
        _, gradient = objective.with_gradient(nudged)
    except _OUT_OF_DOMAIN:
        nudged, gradient = start, objective.with_gradient(start)[1]
    require_whole_gradient(objective, nudged, gradient)


def require_whole_gradient(objective: Objective, point: Tensor, gradient: Tensor) -> None:
    """Raise an `InputError` if `gradient` differs from the likelihood's own slopes at `point`."""
    value, cut = objective.value(point), []
    for name, direction in _directions(objective, point):
        if name not in cut and _misses(objective, point, value, direction, gradient @ direction):
            cut.append(name)
    if cut:
        raise cut_error(cut)


def passed_to_numpy(unknowns: Trainable, likelihood: Callable[[], object]) -> list[str]:
    """The parameters for whose gradient alone the `likelihood` fails, as it does in NumPy."""

    def fails(chosen: str | None) -> bool:
        for name, tensor in unknowns.tensors.items():
            tensor.requires_grad_(name == chosen)
        try:
            likelihood()
        except (RuntimeError, InputError):
            return True
        return False

    try:
        return [] if fails(None) else [name for name in unknowns.tensors if fails(name)]
    finally:
        for tensor in unknowns.tensors.values():
            tensor.requires_grad_()


def cut_error(names: Sequence[str]) -> InputError:
    """The error for parameters whose gradient is cut."""
    return InputError(
        f"The gradient of {', '.join(names)} is cut, so the fit would be wrong. The equations must "
        "keep a parameter a tensor: write x ** 0.5, torch.exp(x) or torch.stack([x, y]), not "
        "math.sqrt(x), float(x), x.item(), x.detach(), NumPy or torch.tensor([x, y]). Or leave it "
        "out of parameters=[...]."
    )


def _uneven(point: Tensor) -> Tensor:
    """Numbers between a half and one, so that no two entries' effects cancel."""
    draws = torch.rand(point.shape, generator=seeded(point, "cut"), dtype=point.dtype, device="cpu")
    return (1 + draws) / 2


def _directions(objective: Objective, point: Tensor) -> Iterator[tuple[str, Tensor]]:
    """One for each number if they are few, and else one for each tensor, by its name."""
    lengths = objective.sizes_at(point) * _uneven(point)
    for name, entries in objective.unknowns.places().items():
        for group in entries.split(1) if len(point) <= FEW else [entries]:
            yield name, torch.zeros_like(point).index_copy(0, group, lengths[group])


def _misses(
    objective: Objective, point: Tensor, value: float, direction: Tensor, derivative: Tensor
) -> bool:
    """Whether the one-sided slopes along `direction` agree on something else than `derivative`.

    Curvature, a kink and rounding all spread the slopes out. A cut gradient shifts them together.
    """
    claimed, slopes = float(derivative), []
    slack = _AGREEMENT * abs(claimed) + _NEGLIGIBLE
    for size in _STEPS[objective.precision]:
        for step in (size, -size):
            try:
                slopes.append((objective.value(point + step * direction) - value) / step)
            except _OUT_OF_DOMAIN:
                continue
            low, high = min(slopes), max(slopes)
            margin = slack + (high - low)
            if not math.isfinite(margin) or low - margin <= claimed <= high + margin:
                return False
    return len(slopes) >= _FEWEST_SLOPES
