"""Everything that the flow models learn from a record of the flow."""

import math
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.equations import clock
from cgfilter.core.errors import InputError, require_count
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.storable import storable
from cgfilter.core.tensors import cast, like
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.tracers import Tracers
from cgfilter.qg.conditional import QGConditionalGaussian
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ou import OUProcess, fit_rates

_TIMES_AT_ONCE = 100  # whose drifts are evaluated together, for memory
_PRODUCTS_AT_ONCE = 1000  # times, likewise
_FEWEST_RESIDUALS = 10  # Euler steps in a record, from which to take their rms
_LEAST_SIGMA = 1e-30  # so that the correlation of a noise that vanishes is 0, and not 0 / 0
_LEAST_VARIANCE = 1e-12  # of a residual, against the largest: the filter divides by it


@storable("calibration")
@dataclass(frozen=True, eq=False)
class Calibration:
    """The statistics of a flow on `Modes(radius)`, from which its models are built.

    Make one with `Calibration.fit`. A "step" axis counts the observed layers, from one up.
    """

    radius: int
    """The largest wavenumber."""
    mean: Tensor
    """(layer, mode): the time mean of psi."""
    covariance: Tensor
    """(mode, layer, layer): E[psi psi^H] about the mean."""
    eigenvectors: Tensor
    """(mode, layer, eigenmode)"""
    rates: Tensor
    """(mode, eigenmode): -gamma + i omega."""
    residual_noise: Tensor
    """(step, layer, mode): the noise amplitude of the conditional Gaussian model."""
    closure: Tensor
    """(step, mode, layer, layer + 1): its residual, regressed on the layers and a constant."""
    closure_noise: Tensor
    """(step, layer, mode): the noise amplitude that is left after the closure."""

    @classmethod
    def fit(
        cls,
        flow: QGFlow,
        modes: Modes,
        psi: Tensor,
        dt: float,
        *,
        lag: int = 8,
        method: str = "fit",
    ) -> "Calibration":
        """From a record of the flow, as in appendix A of arXiv:2412.11042.

        The eigenmodes' rates come from their autocorrelations. The conditional Gaussian model's
        noise is rms(residual) / sqrt(lag dt), for the residual of one Euler step.

        Args:
            flow: The equations that the record follows.
            modes: Those of `psi`.
            psi: The stream function, complex (time, layer, mode).
            dt: The time between two samples.
            lag: The samples that the Euler step spans. The noise depends on lag dt, which the
                authors have at 0.016.
            method: "fit" matches the autocorrelation by least squares, and "decorrelation" uses
                its integral.

        Returns:
            The calibration, on the device and at the precision of `psi`.
        """
        if psi.ndim != 3 or psi.shape[1:] != (flow.layers, len(modes)) or not psi.is_complex():
            raise InputError(
                f"psi must be complex, (time, {flow.layers}, {len(modes)}); not {psi.dtype} of "
                f"shape {tuple(psi.shape)}."
            )
        if not bool(psi.isfinite().all()):
            raise InputError("The record of the flow holds NaN or infinity.")
        if len(psi) < _FEWEST_RESIDUALS * require_count("lag", lag):
            fewest = _FEWEST_RESIDUALS * lag
            raise InputError(f"A calibration with lag={lag} needs at least {fewest} times.")
        vectors = like(flow.eigenmodes(modes)[1], psi)
        amplitudes = Blocks(torch.linalg.inv(vectors)).mix(psi).mT  # of the eigenmodes
        rates = fit_rates(amplitudes, dt, method)

        mean = psi.mean(0)
        departures = (part - mean for part in psi.split(_PRODUCTS_AT_ONCE))
        sums = reduce(torch.add, (_products(part, part) for part in departures))
        covariance = like(sums / len(psi), psi)

        fits = []
        for observed in range(1, flow.layers):
            model = QGConditionalGaussian(flow, modes, 1.0, 1.0, observed_layers=observed)
            fits.append(_fit_residual(model, psi[::lag], lag * dt))
        noise, closure, closure_noise = (like(torch.stack(f), psi) for f in zip(*fits, strict=True))
        return cls(modes.radius, mean, covariance, vectors, rates, noise, closure, closure_noise)

    @property
    def modes(self) -> Modes:
        """The modes that it is for."""
        return Modes(self.radius)

    def to(
        self, device: torch.device | str, precision: torch.dtype = torch.float32
    ) -> "Calibration":
        """A copy for other tensors.

        Args:
            device: Where it is to be.
            precision: float32 or float64.
        """
        names = [field.name for field in fields(self) if field.name != "radius"]
        moved = {n: cast(getattr(self, n), torch.device(device), precision) for n in names}
        return type(self)(self.radius, **moved)

    def shifted(self, x: float) -> "Calibration":
        """That of the same flow moved east: only what has a phase changes.

        Args:
            x: The distance, in a domain of side 2 pi.

        Returns:
            A calibration with the mean and the closure's constant moved.
        """
        phase = like(self.modes.shift_factors(x), self.mean)
        constant = self.closure[..., -1:] * phase[:, None, None]
        closure = torch.cat([self.closure[..., :-1], constant], -1)
        return replace(self, mean=self.mean * phase, closure=closure)

    def climatology(self) -> Gaussian:
        """The time mean and covariance of all layers: the prior when nothing else is known."""
        return Gaussian(self.mean.flatten(), Blocks(self.covariance / 2))

    def linear_model(
        self,
        tracers: Tracers | None = None,
        *,
        correlated_noise: bool = False,
        model_class: type[LinearEigenmodeLSM] = LinearEigenmodeLSM,
        **options: Any,
    ) -> LinearEigenmodeLSM:
        """The eigenmode model with each eigenmode's mean and variance.

        Args:
            tracers: What observes it; by default `Tracers()`.
            correlated_noise: Whether it has the eigenmodes' covariances too (appendix B).
            model_class: A subclass to build instead.
            **options: Its other arguments, such as `gauges`.

        Returns:
            The model of the first step.
        """
        double = self.to(self.mean.device, torch.float64)
        inverse = torch.linalg.inv(double.eigenvectors)  # from layers to eigenmodes
        mean = linalg.matvec(inverse, double.mean.T)
        covariance = linalg.sandwich(inverse, double.covariance)
        if not correlated_noise:
            covariance = covariance * linalg.identity(covariance)
        process = OUProcess.matching(double.rates, mean, covariance)
        sigma = linalg.diagonal(process.diffusion).sqrt().clamp(min=_LEAST_SIGMA)
        correlation = process.diffusion / (sigma[:, :, None] * sigma[:, None, :])
        model = model_class(
            self.modes,
            self.eigenvectors,
            -self.rates.real,
            self.rates.imag,
            like(process.forcing, self.mean),
            like(sigma, self.mean),
            correlation=correlation if correlated_noise else None,
            tracers=tracers,
            **options,
        )
        model.climate = self.covariance
        return model

    def nonlinear_models(
        self,
        flow: QGFlow,
        *,
        closure: bool = False,
        model_class: type[QGConditionalGaussian] = QGConditionalGaussian,
        **options: Any,
    ) -> list[QGConditionalGaussian]:
        """The models of `MultiStepCGDA`'s later steps.

        Args:
            flow: The equations, with as many layers as the calibration.
            closure: Whether they have the regression closure, and the smaller noise that it leaves.
            model_class: A subclass to build instead.
            **options: Its other arguments.

        Returns:
            The model with one layer observed, then that with two, and so on.
        """
        if flow.layers != len(self.mean):
            raise InputError(
                f"The calibration has {len(self.mean)} layers, and the flow {flow.layers}."
            )
        noises = self.closure_noise if closure else self.residual_noise
        return [
            model_class(
                flow,
                self.modes,
                noise[:observed],
                noise[observed:],
                observed_layers=observed,
                closure=self.closure[observed - 1] if closure else None,
                **options,
            )
            for observed, noise in enumerate(noises, 1)
        ]


def _products(a: Tensor, b: Tensor) -> Tensor:
    """The sum over time of a b^H for (time, row, mode) and (time, column, mode), in double."""
    return a.permute(2, 1, 0).to(torch.complex128) @ b.permute(2, 1, 0).to(torch.complex128).mH


def _residual_moments(model: QGConditionalGaussian, psi: Tensor, dt: float) -> Tensor:
    """The time mean of z z^H by mode, for z = (psi, 1, r) and r = dpsi / dt - the model's drift."""
    t = clock(0.0)  # the drift does not depend on it
    starts, ends = psi[:-1], psi[1:]
    moments = psi.new_zeros((), dtype=torch.complex128)
    for before, after in zip(starts.split(_TIMES_AT_ONCE), ends.split(_TIMES_AT_ONCE), strict=True):
        u1 = before[:, : model.observed_layers].flatten(-2)
        u2 = before[:, model.observed_layers :].flatten(-2)
        drift = torch.cat([model.observed_drift(u1, u2, t), model.hidden_drift(u1, u2, t)], -1)
        residual = (after - before) / dt - drift.view_as(before)
        z = torch.cat([before, torch.ones_like(before[:, :1]), residual], 1)
        moments = moments + _products(z, z) / len(starts)
    return moments


def _fit_residual(
    model: QGConditionalGaussian, psi: Tensor, dt: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Regress what the model's drift misses, r, on x = (psi, 1), mode by mode.

        closure = <r x^H> <x x^H>^-1,    sigma^2 = var(r) dt

    Args:
        model: Without a closure. Its noises are not used.
        psi: The record, (time, layer, mode).
        dt: The time between two samples.

    Returns:
        sigma (layer, mode), the closure (mode, layer, layer + 1), and sigma for r - closure x.
    """
    moments = _residual_moments(model, psi, dt)
    regressors = psi.shape[1] + 1
    gram = moments[:, :regressors, :regressors]
    cross = moments[:, regressors:, :regressors]
    closure = cross @ torch.linalg.pinv(gram, hermitian=True)

    mean_square = linalg.diagonal(moments)[:, regressors:]
    mean = cross[..., -1]  # since the last regressor is 1
    variance = mean_square - mean.abs().square()
    unexplained = mean_square - linalg.diagonal(closure @ cross.mH)
    floor = _LEAST_VARIANCE * variance.max()

    def amplitude(of_rate: Tensor) -> Tensor:
        """Of the white noise whose mean over `dt` has this variance, (layer, mode)."""
        return (of_rate.clamp(min=floor).sqrt() * math.sqrt(dt)).T

    return amplitude(variance), closure, amplitude(unexplained)
