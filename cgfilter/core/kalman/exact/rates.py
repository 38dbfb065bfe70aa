"""A model's coefficients along a stretch of observations, from one batched call of each drift."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import Equations, clock, evaluate, not_affine, real_drifts
from cgfilter.core.errors import CGFilterError, InputError, MissingValueError
from cgfilter.core.kalman.exact.integration import Change
from cgfilter.core.noise import FullNoise, Noise, real_deviations, real_factor
from cgfilter.core.observations import Step
from cgfilter.core.probes import first_miss, read_affine, rounding
from cgfilter.core.tensors import filled, from_real, to_real

STAND_IN = 0.7
"""For a value that is missing and does not count. No usual drift is singular there."""
_BATCH_CHECKS = 64  # times of a chunk at which a drift is also given a batch
_FAR = 1e3  # times the data, for a stand-in that shows whether a value counts
_SAME_DRIFT = 1e-9  # the relative difference up to which two readings of a drift agree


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


class ModelAtSteps(NamedTuple):
    """A `model` at the start of some steps."""

    model: Equations
    times: Tensor
    """(time,)"""
    u1: Tensor
    """(time, *batch, observed), in the precision of the work."""
    u2: Tensor
    """(*batch, hidden): a hidden state near the first time, in the caller's precision."""
    joint: bool = False
    """Whether the drifts are read as affine in (x, d), where d displaces u1, and not in x."""

    @classmethod
    def of(cls, model: Equations, step: Step, u2: Tensor) -> "ModelAtSteps":
        """At the start of one step."""
        return cls(model, clock(step.time)[None], step.before[None], u2)

    def rates(self) -> Change:
        """The drift's coefficients and the diffusion, as stacks."""
        drift, noise = self._stack(self._drift()), self._noise()
        if self.joint:
            self._require_noise_free_of_u1(noise)
        return Change(drift, noise, to_real(self.u1).shape[-1])

    def rates_across_gaps(self, last: Tensor, needed: Tensor) -> tuple[Change, bool]:
        """`rates` with missing values replaced by the `last` ones seen, and whether that matters.

        Only the equations of observed variables may use such a value, and only where they are not
        `needed`, (time, batch, observed). Far-flung stand-ins show which do.
        """
        missing = self.u1.isnan()
        rates = self._replace(u1=filled(last, STAND_IN)).rates()
        if not bool(missing.any()):
            return rates, False
        needed = torch.nn.functional.pad(needed, (0, rates.hidden), value=1.0)[..., None] > 0
        held = False
        for stand_in in _far_flung(last):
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
        noise = self._noise() != rates.covariance
        among = needed.mT | linalg.identity(rates.covariance).bool()
        # Rounding differs when the stand-ins leave a drift to be read from other points.
        same = torch.isclose(drift, rates.mean, rtol=_SAME_DRIFT, atol=0)
        return (~same).any(-1, keepdim=True) | (noise & among).any(-1, keepdim=True)

    def require_noise(self, rates: Change, present: Tensor | None) -> None:
        """Refuse a time at which an observed variable that is `present` has no noise of its own."""
        variance = rates.covariance.detach()[..., : rates.observed, : rates.observed]
        if present is None and variance.stride(0) == 0:  # the same at all times
            variance = variance[:1]
        own = linalg.diagonal(variance)
        silent = own == 0
        if rates.observed > 1:
            if present is not None:
                both = present[..., None] * present[..., None, :]
                variance = variance * both + (1 - present).diag_embed()
            factor, failed = torch.linalg.cholesky_ex(variance)
            least = linalg.rounding_margin(rates.observed, own.dtype) * linalg.diagonal(variance)
            silent = silent | (failed[..., None] > 0) | (linalg.diagonal(factor).square() < least)
        if present is not None:
            silent = silent & (present > 0)
        if bool(silent.any()):
            raise InputError(
                f"{type(self.model).__name__}.observed_noise leaves an observed variable without "
                f"noise at t={self._first(silent):g}. Give each one some, however little."
            )

    @torch.no_grad()
    def require_affine(self, rates: Change, states: Tensor) -> None:
        """Refuse drifts that are not what `rates` say at the `states`, (time, batch, size).

        So a fault that shows only at some times, or only where the state goes, is found.
        """
        if self._own_reading:
            return
        states = states[..., : rates.mean.shape[-1] - 1].reshape(*self.u1.shape[:-1], -1)
        # With time innermost, PyTorch's loops run along it and not along a few variables.
        by_time = states.movedim(0, -1).contiguous().movedim(-1, 0)
        self._require_values(rates.mean, states, self._each_time(self._drifts_at, by_time))
        if len(self.times) > 1:  # the probes went one by one, so a sum over a batch went unnoticed
            few = slice(None, None, math.ceil(len(self.times) / _BATCH_CHECKS))
            some = self._replace(times=self.times[few], u1=self.u1[few])
            pairs = some._each_time(some._drifts_at, torch.stack([states[few]] * 2, 1))  # noqa: SLF001
            some._require_values(rates.mean[few], states[few], [part[:, 0] for part in pairs])  # noqa: SLF001

    def _require_values(self, coefficients: Tensor, states: Tensor, parts: list[Tensor]) -> None:
        tolerance = rounding(parts, self.u2.dtype)
        points = states.flatten(0, -2)
        drifts = torch.cat(parts, -1).flatten(0, -2)
        if miss := first_miss(coefficients.flatten(0, 1), points, drifts, tolerance):
            wrong = torch.zeros_like(coefficients[..., 0], dtype=torch.bool)
            time, record = divmod(miss[0], wrong.shape[1])
            wrong[time, record, miss[1]] = True
            raise self._not_affine(wrong)

    @property
    def _own_reading(self) -> bool:
        """Whether the model hands over its coefficients itself."""
        return not self.joint and type(self.model).coefficients is not Equations.coefficients

    def _noise(self) -> Tensor:
        return self._stack(self._each_time(self._diffusion)[0])

    @torch.no_grad()
    def _require_noise_free_of_u1(self, noise: Tensor) -> None:
        for stand_in in _far_flung(self.u1):
            changed = self._replace(u1=stand_in.expand_as(self.u1))._noise() != noise  # noqa: SLF001
            if bool(changed.any()):
                raise cannot_honour_error(self.model, "noises depend on the observed variables")

    def _drift(self, *, checked: bool = True) -> Tensor:
        if self._own_reading:
            return self._each_time(self._own_coefficients)[0]
        centre = to_real(self.u2.reshape(-1, self.u2.shape[-1])[0]).to(self.u1.dtype.to_real())
        if self.joint:
            centre = torch.nn.functional.pad(centre, (0, to_real(self.u1).shape[-1]))
        found = read_affine(self._probed, centre, self.u2.dtype)
        if checked and found.wrong is not None:
            if not bool((finite := found.coefficients.isfinite()).all()):
                raise InputError(
                    f"A drift of {type(self.model).__name__} is NaN or infinite at "
                    f"t={self._first(~finite):g}. Check it at the values observed then."
                )
            raise self._not_affine(found.wrong)
        return found.coefficients

    def _probed(self, points: Tensor) -> list[Tensor]:
        """Both drifts at real `points` (point, size), each as (point, time, *batch, rows)."""
        batch = self.u1.shape[1:-1]
        points = points.view(len(points), *(1,) * len(batch), -1).expand(-1, *batch, -1)
        if len(self.times) > 1:
            # Mapped like this, a term in u2 alone is computed once for all times, and a term in u1
            # alone once for all points. That fails if a drift writes one into the other.
            at_points = torch.vmap(self._drifts_at, (None, None, 0))
            if parts := self._mapped(lambda t, u1: at_points(t, u1, points)):
                return [part.transpose(0, 1) for part in parts]
        parts = self._each_time(self._drifts_at, points.expand(len(self.times), *points.shape))
        return [part.transpose(0, 1) for part in parts]

    def _drifts_at(self, t: Tensor, u1: Tensor, points: Tensor) -> tuple[Tensor, ...]:
        hidden = to_real(self.u2).shape[-1]
        u2 = from_real(points[..., :hidden], self.u2.is_complex())
        if self.joint:
            u1 = u1 + from_real(points[..., hidden:], u1.is_complex())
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
        """call(t, u1, *more) at every time, each with a scalar t."""
        arguments = (self.times, self.u1, *more)
        if len(self.times) == 1:
            return [part[None] for part in call(*(argument[0] for argument in arguments))]
        if parts := self._mapped(call, *more):
            return parts
        return [torch.stack(part) for part in zip(*map(call, *arguments), strict=True)]

    def _mapped(self, call: Callable[..., tuple[Tensor, ...]], *more: Tensor) -> list[Tensor]:
        """`_each_time` by `vmap`; or nothing, if the model branches or leaves PyTorch."""
        try:
            with warnings.catch_warnings(action="ignore"):  # of operations that it loops over
                return list(torch.vmap(call)(self.times.to(self.u1.device), self.u1, *more))
        except CGFilterError:
            raise
        except (RuntimeError, TypeError, ValueError, IndexError):
            return []

    def _stack(self, matrices: Tensor) -> Tensor:
        stack = matrices.reshape(len(matrices), -1, *matrices.shape[-2:])
        return stack.to(self.u1.dtype.to_real())

    def _first(self, flags: Tensor) -> float:
        return float(self.times[int(flags.flatten(1).any(1).byte().argmax())])

    def _not_affine(self, wrong: Tensor) -> InputError:
        if self.joint:
            return cannot_honour_error(self.model, "drifts are not affine in both states together")
        observed = to_real(self.u1).shape[-1]
        return not_affine(self.model, wrong[..., :observed], self._first(wrong))


def cannot_honour_error(model: Equations, reason: str) -> InputError:
    """The error for a model that is not linear and Gaussian once its u1 is hidden too."""
    return InputError(
        f"The exact filter cannot honour `error` for {type(model).__name__}, whose {reason}. "
        "Use ParticleCGDA; or for tracers, Tracers(position_error=)."
    )


def _far_flung(u1: Tensor) -> list[Tensor]:
    """Observed states (observed,) far above, far below and far inside those of `u1`."""
    uneven = torch.linspace(1, 2, u1.shape[-1], dtype=u1.dtype.to_real(), device=u1.device).square()
    large = _FAR * (1 + u1.detach().nan_to_num().abs().max())
    phase = 1 + 0.5j if u1.is_complex() else 1
    return [phase * scale for scale in (large * uneven, -large * uneven, uneven.flip(0) / _FAR)]
