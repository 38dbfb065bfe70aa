"""Tell the author of a model when its equations are not conditional Gaussian, or misshapen."""

from collections.abc import Callable

import torch
from torch import Tensor

from cgfilter.core.equations import Equations, clock, evaluate
from cgfilter.core.errors import CGFilterError, InputError
from cgfilter.core.inputs import as_floating
from cgfilter.core.kalman.exact.rates import STAND_IN
from cgfilter.core.noise import FullNoise, amplitudes
from cgfilter.core.tensors import from_real, normal, seeded, to_real
from cgfilter.core.training_mode import EVAL_ADVICE, TrainingModeGuard, buffers_kept

_REPEATS = 8  # calls that must agree before an equation counts as not random


@torch.no_grad()
def check_equations(model: Equations, u1: Tensor, u2: Tensor, time: float) -> None:
    """Evaluate the equations around (u1, u2) and raise an `InputError` for what is wrong.

    The model is left as it was.
    """
    with buffers_kept(model):
        try:
            _check_all(model, u1, u2, time)
        except InputError:
            _check_repeatable(model, u1, u2, clock(time))  # chance can break any of the rules
            raise


def _check_all(model: Equations, u1: Tensor, u2: Tensor, time: float) -> None:
    generator = seeded(u2, "check")

    def offsets(state: Tensor, count: int) -> Tensor:
        """Between a half and one, in real (count, *state.shape)."""
        real = to_real(state)
        return 0.75 + 0.25 * normal((count, *real.shape), real, generator).tanh()

    # A batch as long as neither state, so that no mix-up of axes can pass by chance.
    count, t = next(n for n in (3, 4, 5) if n not in (u1.shape[-1], u2.shape[-1])), clock(time)
    first, centre = to_real(u1).nan_to_num(STAND_IN), to_real(u2)
    moved = first + 0.1 * offsets(u1, count - 1) * (first + (first == 0))  # with every sign kept
    observed = from_real(torch.cat([first[None], moved]), u1.is_complex())
    width = centre.abs().max() + (centre == 0).all()
    left, right = (
        from_real(centre + side * width * offsets(u2, count), u2.is_complex()) for side in (-2, 2)
    )
    _check_drift(model, "observed_drift", observed, left, right, t)
    _check_drift(model, "hidden_drift", observed, left, right, t)
    sources = _check_noise(model, "observed_noise", observed, observed, t)
    _check_noise(model, "hidden_noise", observed, left, t)
    if _call(model, "shared_noise", observed, t) is not None:
        shared = _check_noise(model, "shared_noise", observed, left, t)
        if shared != sources:
            raise InputError(
                f"{type(model).__name__}.shared_noise has {shared} sources of noise but "
                f"observed_noise has {sources}. Return a FullNoise of shape "
                f"({u2.shape[-1]}, {sources})."
            )
    _check_invertible(model, observed[0], t)


def _call(model: Equations, name: str, *arguments: Tensor) -> Tensor:
    """What the method returns, which the caller has yet to check."""
    method: Callable[..., Tensor] = getattr(model, name)
    try:
        with TrainingModeGuard(f"{type(model).__name__}.{name}"):
            return evaluate(method, arguments[-1], *arguments[:-1])
    except CGFilterError:
        raise
    except (RuntimeError, IndexError, ValueError, TypeError) as error:
        shapes = " and ".join(str(tuple(a.shape)) for a in arguments[:-1])
        raise InputError(
            f"{type(model).__name__}.{name} failed on shapes {shapes}: {error}. It must accept "
            "leading batch axes (write u[..., 0] and u @ matrix.T), with the sizes and the dtype "
            "of the observations and the prior."
        ) from error


def _check_repeatable(model: Equations, u1: Tensor, u2: Tensor, t: Tensor) -> None:
    """Name an equation whose results differ between equal calls, whatever the cause."""
    # Away from zero, where a random factor would not show.
    observed, hidden = (torch.stack([u, u + 1]).nan_to_num(STAND_IN) for u in (u1, u2))
    drifts = dict.fromkeys(("observed_drift", "hidden_drift"), (observed, hidden))
    noises = dict.fromkeys(("observed_noise", "hidden_noise", "shared_noise"), (observed,))
    for name, states in (drifts | noises).items():
        try:
            results = [_call(model, name, *map(torch.clone, (*states, t))) for _ in range(_REPEATS)]
            first, *others = (
                as_floating(r.matrix if isinstance(r, FullNoise) else r).nan_to_num()
                for r in results
            )
        except InputError:
            continue
        if not all(torch.equal(first, other) for other in others):
            raise InputError(
                f"{type(model).__name__}.{name} gives different results for the same arguments, as "
                f"Dropout does in training mode. {EVAL_ADVICE} Chance belongs in the noises' dW."
            ) from None


def _check_drift(
    model: Equations, name: str, u1: Tensor, left: Tensor, right: Tensor, t: Tensor
) -> None:
    label, state = f"{type(model).__name__}.{name}", u1 if name == "observed_drift" else left
    a, b = _call(model, name, u1, left, t), _call(model, name, u1, right, t)
    if not isinstance(a, Tensor) or a.shape[-1:] != state.shape[-1:] or not _fits(a, state.shape):
        got = tuple(a.shape) if isinstance(a, Tensor) else type(a).__name__
        raise InputError(f"{label} must return a tensor of shape {tuple(state.shape)}, not {got}.")
    if a.is_complex() and not state.is_complex():
        raise InputError(f"{label} is complex, but its state is real. Pass a complex state.")
    if not bool(a.isfinite().all()):
        raise InputError(f"{label} returns NaN or infinity near the first observation.")
    between = _call(model, name, u1, 0.25 * left + 0.75 * right, t)
    tolerance = 1000 * torch.finfo(torch.result_type(a, 1.0)).eps * (a.abs() + b.abs()).max()
    if not bool(((between - 0.25 * a - 0.75 * b).abs() <= tolerance).all()):
        raise InputError(
            f"{label} is not affine in the hidden state u2. Drop products and other nonlinear "
            "functions of hidden variables, or observe one of them."
        )
    alone = _call(model, name, u1[-1], left[-1], t)
    if (
        not _fits(alone, state.shape[1:])
        or (alone - a.expand_as(state)[-1]).abs().max() > tolerance
    ):
        raise InputError(f"{label} mixes the members of a batch. Work along the last axis only.")


def _check_noise(model: Equations, name: str, u1: Tensor, state: Tensor, t: Tensor) -> int:
    """Returns the number of sources of noise."""
    label, noise = f"{type(model).__name__}.{name}", _call(model, name, u1, t)
    size = state.shape[-1]
    if isinstance(noise, FullNoise):
        values = noise.matrix
        if values.ndim < 2 or values.shape[-2] != size or not _fits(values[..., 0], state.shape):
            raise InputError(
                f"{label} must have shape (*batch, {size}, sources), not {tuple(values.shape)}."
            )
    else:
        try:
            values = as_floating(noise)
        except InputError:
            raise InputError(
                f"{label} must return numbers or a FullNoise, not {noise!r}."
            ) from None
        if not _fits(values, state.shape):
            raise InputError(
                f"{label} has shape {tuple(values.shape)}, which does not give one amplitude to "
                f"each entry of {tuple(state.shape)}. Wrap a matrix in cgfilter.FullNoise."
            )
        if size > 1 and values.shape[-2:] == (size, size) and values.ndim < state.ndim:
            raise InputError(
                f"{label} has shape {tuple(values.shape)}. Wrap a matrix in cgfilter.FullNoise; "
                "expand amplitudes that differ within a batch to (*u1.shape[:-1], size)."
            )
    if values.is_complex() and not state.is_complex():
        raise InputError(f"{label} is complex, but its state is real.")
    if not bool(values.isfinite().all()):
        raise InputError(f"{label} returns NaN or infinity near the first observation.")
    alone = _call(model, name, u1[-1], t)
    own = alone.matrix if isinstance(alone, FullNoise) else as_floating(alone)
    last = values[-1] if values.ndim > own.ndim else values
    if not _fits(own, last.shape) or not torch.allclose(own, last, rtol=1e-4, atol=0):
        raise InputError(f"{label} mixes the members of a batch. Work along the last axis only.")
    return values.shape[-1] if isinstance(noise, FullNoise) else size


def _check_invertible(model: Equations, u1: Tensor, t: Tensor) -> None:
    noise = evaluate(model.observed_noise, t, u1)
    if isinstance(noise, FullNoise):
        singular = (torch.linalg.matrix_rank(noise.matrix) < u1.shape[-1]).any()
    else:
        singular = (amplitudes(noise, u1) == 0).any()
    if bool(singular):
        raise InputError(
            f"{type(model).__name__}.observed_noise leaves an observed variable without noise. "
            "The filter divides by it: give each one some, however little."
        )


def _fits(tensor: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether `tensor` broadcasts to `shape`."""
    pairs = zip(reversed(tensor.shape), reversed(shape), strict=False)
    return tensor.ndim <= len(shape) and all(n in (1, m) for n, m in pairs)
