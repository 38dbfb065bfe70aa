"""A model's coefficients along a stretch of observations, from one batched call of each drift."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import Equations, clock, evaluate, not_affine, real_drifts
from cgfilter.core.errors import CGFilterError, InputError, MissingValueError
from cgfilter.core.joint import Change
from cgfilter.core.noise import FullNoise, Noise, real_deviations, real_factor
from cgfilter.core.observations import Step
from cgfilter.core.probes import read_affine, rounding
from cgfilter.core.stacks import arranged, product, whiten
from cgfilter.core.tensors import from_real, to_real


def diffusion(first: Noise, second: Noise, shared: Noise | None, u1: Tensor, u2: Tensor) -> Tensor:
    """The real covariance rate of (du1, du2), from Sigma1, Sigma2 and Sigma21."""
    batch = u1.shape[:-1]
    if not (shared is not None or isinstance(first, FullNoise) or isinstance(second, FullNoise)):
        parts = (real_deviations(first, u1), real_deviations(second, u2))
        return torch.cat([p.expand(*batch, -1) for p in parts], -1).square().diag_embed()
    S1 = real_factor(first, u1, u1.is_complex()).expand(*batch, -1, -1)
    S2 = real_factor(second, u2, u2.is_complex()).expand(*batch, -1, -1)
    if shared is None:
        S21 = S2.new_zeros((*S2.shape[:-1], S1.shape[-1]))
    else:
        S21 = real_factor(shared, u2, u1.is_complex()).expand(*batch, -1, -1)
    top = torch.nn.functional.pad(S1, (0, S2.shape[-1]))
    factor = torch.cat([top, torch.cat([S21, S2], -1)], -2)
    return factor @ factor.mT


class Stretch(NamedTuple):
    """A `model` at the start of some steps."""

    model: Equations
    times: Tensor
    """(time,)"""
    u1: Tensor
    """(time, *batch, observed), in the precision of the work."""
    u2: Tensor
    """(*batch, hidden): a hidden state near the first time, in the caller's precision."""

    @classmethod
    def of(cls, model: Equations, step: Step, u2: Tensor) -> "Stretch":
        """At the start of one step."""
        return cls(model, clock(step.time)[None], step.before[None], u2)

    def rates(self) -> Change:
        """The drift's coefficients and the diffusion, as stacks."""
        return Change(self._stack(self._drift()), self._stack(self._each_time(self._diffusion)[0]))

    def rates_across_gaps(self, last: Tensor, needed: Tensor) -> tuple[Change, bool]:
        """`rates` with missing values replaced by the `last` ones seen, and whether that matters.

        Only the equations of observed variables may use such a value, and only where they are not
        `needed`, a real column. Far-flung stand-ins show which do.
        """
        missing = self.u1.isnan()
        rates = self._replace(u1=last.nan_to_num(0.7)).rates()
        if not bool(missing.any()):
            return rates, False
        hidden = rates.mean.shape[-1] - 1
        needed = torch.nn.functional.pad(needed, (0, 0, 0, hidden), value=1.0) > 0
        count, held = self.u1.shape[-1], False
        uneven = torch.linspace(1, 2, count, dtype=rates.mean.dtype, device=last.device).square()
        large = 1e3 * (1 + last.nan_to_num().abs().max())
        for scale in (large * uneven, -large * uneven, 1e-3 * uneven.flip(0)):
            stand_in = scale * (1 + 0.5j) if last.is_complex() else scale
            with torch.no_grad():
                trial = self._replace(u1=torch.where(missing, stand_in, self.u1))
                changed = trial.differs_from(rates, needed)
            if bool((wrong := changed & needed).any()):
                raise MissingValueError(
                    f"A value is missing at t={self._first(wrong):g} that the coefficients of "
                    f"{type(self.model).__name__} need. Leave that time out (steps may be uneven), "
                    "or use ParticleCGDA."
                )
            held = held or bool(changed.any())
        return rates, held

    def differs_from(self, rates: Change, needed: Tensor) -> Tensor:
        """Which rows are not those of `rates`, but for covariances with rows not `needed`."""
        drift = self._stack(self._drift(checked=False))
        noise = self._stack(self._each_time(self._diffusion)[0]) != rates.covariance
        among = needed.mT | linalg.identity(rates.covariance).bool()
        # Rounding differs when the stand-ins leave a drift to be read from other points.
        same = torch.isclose(drift, rates.mean, rtol=1e-9, atol=0)
        return (~same).any(-1, keepdim=True) | (noise & among).any(-1, keepdim=True)

    def require_noise(self, rates: Change, present: Tensor | None) -> None:
        """Refuse a time at which an observed variable that is `present` has no noise of its own."""
        variance = rates.covariance.detach()[..., : rates.observed, : rates.observed]
        own = linalg.diagonal(variance)
        silent = own == 0
        if rates.observed > 1:
            if present is not None:
                variance = variance * (present * present.mT + (1 - present) * linalg.identity(own))
            pivots = whiten(variance, variance[..., :1])[0].square()
            silent = silent | (pivots < 10 * rates.observed * torch.finfo(own.dtype).eps * own)
        if bool((silent := silent if present is None else silent & (present[..., 0] > 0)).any()):
            raise InputError(
                f"{type(self.model).__name__}.observed_noise leaves an observed variable without "
                f"noise at t={self._first(silent):g}. Give each one some, however little."
            )

    def require_affine(self, rates: Change, states: Tensor) -> None:
        """Refuse drifts that are not what `rates` say at the hidden `states`, a stack of columns.

        So a fault that shows only at some times, or only where the state goes, is found.
        """
        if type(self.model).coefficients is not Equations.coefficients:
            return
        with torch.no_grad():
            points = states[..., 0].reshape(*self.u1.shape[:-1], -1)
            parts = self._each_time(self._drifts_at, points)
            matrix, offset = rates.mean[..., :-1], rates.mean[..., -1:]
            miss = self._stack(torch.cat(parts, -1)[..., None]) - product(matrix, states) - offset
            size = (product(matrix.abs(), states.abs() + 1) + offset.abs()).amax(-2, keepdim=True)
            wrong = miss.abs() > rounding(parts, self.u2.dtype) * size
        if bool(wrong.any()):
            raise self._not_affine(wrong[..., 0])

    def _drift(self, *, checked: bool = True) -> Tensor:
        if type(self.model).coefficients is not Equations.coefficients:
            return self._each_time(self._own_coefficients)[0]
        precision, batch = self.u1.dtype.to_real(), self.u1.shape[1:-1]

        def drifts(points: Tensor) -> list[Tensor]:
            shape = (len(self.u1), len(points), *batch, -1)
            points = points.view(len(points), *(1,) * len(batch), -1).expand(shape)
            return [part.transpose(0, 1) for part in self._each_time(self._drifts_at, points)]

        centre = to_real(self.u2.reshape(-1, self.u2.shape[-1])[0]).to(precision)
        found = read_affine(drifts, centre, self.u2.dtype)
        if checked and found.wrong is not None:
            if not bool((finite := found.coefficients.isfinite()).all()):
                raise InputError(
                    f"A drift of {type(self.model).__name__} is NaN or infinite at "
                    f"t={self._first(~finite):g}. Check it at the values observed then."
                )
            raise self._not_affine(found.wrong)
        return found.coefficients

    def _drifts_at(self, t: Tensor, u1: Tensor, points: Tensor) -> tuple[Tensor, ...]:
        u2 = from_real(points, self.u2.is_complex())
        return real_drifts(self.model, u1.expand(*u2.shape[:-1], -1), u2, t)

    def _own_coefficients(self, t: Tensor, u1: Tensor) -> tuple[Tensor, ...]:
        u2 = self.u2.to(u1.dtype.to_complex() if self.u2.is_complex() else u1.dtype.to_real())
        A0, A1, a0, a1 = evaluate(self.model.coefficients, t, u1, u2)
        batch = u1.shape[:-1]
        rows = [
            torch.cat([matrix.expand(*batch, -1, -1), offset.expand(*batch, -1)[..., None]], -1)
            for offset, matrix in ((A0, A1), (a0, a1))
        ]
        return (torch.cat(rows, -2),)

    def _diffusion(self, t: Tensor, u1: Tensor) -> tuple[Tensor, ...]:
        model = self.model
        u2 = self.u2.to(u1.dtype.to_complex() if self.u2.is_complex() else u1.dtype.to_real())
        first, second = evaluate(model.observed_noise, t, u1), evaluate(model.hidden_noise, t, u1)
        shared = evaluate(model.shared_noise, t, u1)
        return (diffusion(first, second, shared, u1, u2),)

    def _each_time(self, call: Callable[..., tuple[Tensor, ...]], *more: Tensor) -> list[Tensor]:
        """call(t, u1, *more) at every time, each with a scalar t.

        `vmap` does them at once. It cannot if the model branches on a value or leaves PyTorch.
        """
        arguments = (self.times, self.u1, *more)
        if len(self.times) == 1:
            return [part[None] for part in call(*(argument[0] for argument in arguments))]
        try:
            with warnings.catch_warnings(action="ignore"):  # of operations that it loops over
                return list(torch.vmap(call)(self.times.to(self.u1.device), *arguments[1:]))
        except CGFilterError:
            raise
        except (RuntimeError, TypeError, ValueError, IndexError):
            rows = map(call, *arguments)
            return [torch.stack(part) for part in zip(*rows, strict=True)]

    def _stack(self, matrices: Tensor) -> Tensor:
        stack = matrices.reshape(len(matrices), -1, *matrices.shape[-2:])
        return arranged(stack.to(self.u1.dtype.to_real()))

    def _first(self, flags: Tensor) -> float:
        return float(self.times[int(flags.flatten(1).any(1).byte().argmax())])

    def _not_affine(self, wrong: Tensor) -> InputError:
        observed = to_real(self.u1).shape[-1]
        return not_affine(self.model, wrong[..., :observed], self._first(wrong))
