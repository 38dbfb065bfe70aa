"""What a model's `step` gets wrong of a history, as a closure and a noise to add to each step."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core.tensors import from_real, like, seeded, to_real
from cgfilter.filters.ensemble.noise import uncorrelated_normal
from cgfilter.models.layered import LayeredModel, Stepper, layer_slices

_RUNS = 24  # of consecutive steps, spread over the history
_RUN_LENGTH = 24
_MOST_ENTRIES = 2**23  # of the residuals that are kept
_NEGLIGIBLE = 1e-3  # of a step's change: rounding, or a history from a slightly better scheme
_TRIAL_STEPS = 2 * _RUNS  # in all runs together, which tell whether there is any error to fit
_ROUNDING = 16  # units in the last place of a state, by which a step may be off
_EXPLAINED = 1.5  # times the variance of the model's own noise, up to which that is all there is


@dataclass(frozen=True, eq=False)
class ModelError:
    """x(t + dt) - step(x(t)) = offset + slope * x(t) + noise, entry by entry."""

    offset: Tensor
    slope: Tensor
    residuals: Tensor
    """Real (sample, variable), scaled so that a sum with standard normal weights is the noise."""

    @classmethod
    def of(
        cls, model: LayeredModel, history: Tensor, dt: float, time: float
    ) -> "ModelError | None":
        """From a `history` (time, batch, size) from this `time` on; None if the model made it."""
        advance, layers = Stepper(model), layer_slices(model)
        steps, size = len(history) - 1, history.shape[-1]
        length = min(_RUN_LENGTH, steps)
        affordable = _MOST_ENTRIES // (length * size)
        runs = max(min(_RUNS, steps // length, affordable), 1)
        starts = [round(run * (steps - length) / max(runs - 1, 1)) for run in range(runs)]
        paths = [
            history[start : start + length + 1, run % history.shape[1]]
            for run, start in enumerate(starts)
        ]
        generator = seeded(history, "model error")

        def residuals_at(offsets: range, noisy: bool = False) -> Tensor:
            """(run, offset, size). Each has its own call, since the model may depend on time."""
            source = generator if noisy else None
            ends = [
                path[n + 1] - advance(path[n][None], time + (start + n) * dt, dt, source)[0]
                for start, path in zip(starts, paths, strict=True)
                for n in offsets
            ]
            return torch.stack(ends).unflatten(0, (runs, -1))

        # Is any layer missed by more than the model's own noise and rounding explain?
        few = range(min(length, math.ceil(_TRIAL_STEPS / runs)))
        missed = residuals_at(few)
        noise = residuals_at(few, noisy=True) - missed
        states = torch.stack(paths)
        rounding = _ROUNDING * torch.finfo(history.dtype).eps * states
        allowed = _EXPLAINED * _power(noise) + _NEGLIGIBLE**2 * _power(states.diff(dim=1))
        excess = _power(missed) - allowed - _power(rounding)
        if all(float(excess[layer].sum()) <= 0 for layer in layers):
            return None
        return cls._fitted(states[:, :-1], residuals_at(range(length)), layers)

    @classmethod
    def _fitted(cls, states: Tensor, missed: Tensor, layers: list[slice]) -> "ModelError":
        """By regression on runs of `states`, (run, step, size), and on what each step `missed`."""
        mean = states.mean((0, 1))
        anomalies = states - mean
        variance = _power(anomalies).clamp(min=torch.finfo(states.dtype).tiny)
        slope = _significant((missed * anomalies.conj()).mean(1)) / variance
        bias = _significant(missed.mean(1))
        rest = missed - bias - slope * anomalies
        lasting = torch.cat([_lifetime(rest[..., layer]) for layer in layers])
        # A lasting error does work on the state, which the slope has caught. Its white stand-in
        # would do that work again, so as much damping keeps each entry's variance as it was.
        damping = (lasting - 1) * _power(rest) / (2 * variance)
        slope = slope - torch.minimum(damping, 1 / lasting)
        samples = (rest * lasting.sqrt()).flatten(0, 1)
        return cls(bias - slope * mean, slope, to_real(samples) / math.sqrt(len(samples)))

    def draw(self, members: Tensor, share: float, generator: torch.Generator) -> Tensor:
        """The error of a step from `members` (member, size), with a `share` of its variance."""
        residuals = like(self.residuals, members)
        weights = uncorrelated_normal((len(members), len(residuals)), to_real(members), generator)
        noise = from_real(weights @ residuals, members.is_complex())
        closure = like(self.offset, members) + like(self.slope, members) * members
        return closure.add(noise, alpha=math.sqrt(share))


def _power(runs: Tensor) -> Tensor:
    """The mean square of each entry of (run, step, size)."""
    return runs.abs().square().mean((0, 1))


def _significant(estimates: Tensor) -> Tensor:
    """The mean of independent `estimates` (run, size), shrunk by its sampling variance."""
    mean = estimates.mean(0)
    if len(estimates) < 2:
        return torch.zeros_like(mean)
    sampling_variance = estimates.var(0) / len(estimates)
    share = 1 - sampling_variance / mean.abs().square()
    return mean * share.nan_to_num(0, 0, 0).clamp(min=0)


def _lifetime(runs: Tensor) -> Tensor:
    """For each entry, the factor on a white noise's variance that makes it add up as these do."""
    whole = runs.sum(1).abs().square().sum() / runs.abs().square().sum()
    return whole.nan_to_num(1).clamp(min=1).expand(runs.shape[-1])
