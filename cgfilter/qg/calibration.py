"""Everything that the flow models learn from a record of the flow."""

import math
from dataclasses import dataclass, fields, replace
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

_TIMES_AT_ONCE = 100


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
        if len(psi) < 10 * require_count("lag", lag):
            raise InputError(f"A calibration with lag={lag} needs at least {10 * lag} times.")
        vectors = like(flow.eigenmodes(modes)[1], psi)
        rates = fit_rates(Blocks(torch.linalg.inv(vectors)).mix(psi).mT, dt, method)
        mean = psi.mean(0)
        covariance = sum(_products(part - mean, part - mean) for part in psi.split(1000)) / len(psi)
        models = (
            QGConditionalGaussian(flow, modes, 1.0, 1.0, observed_layers=n)
            for n in range(1, flow.layers)
        )
        steps = zip(*(_fit_residual(model, psi[::lag], lag * dt) for model in models), strict=True)
        stacked = (like(torch.stack(step), psi) for step in steps)
        return cls(modes.radius, mean, like(covariance, psi), vectors, rates, *stacked)  # type: ignore[arg-type]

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
        inverse = torch.linalg.inv(double.eigenvectors)
        covariance = linalg.sandwich(inverse, double.covariance)
        if not correlated_noise:
            covariance = covariance * linalg.identity(covariance)
        process = OUProcess.matching(
            double.rates, linalg.matvec(inverse, double.mean.T), covariance
        )
        sigma = linalg.diagonal(process.diffusion).sqrt().clamp(min=1e-30)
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
        return [
            model_class(
                flow,
                self.modes,
                noise[: n + 1],
                noise[n + 1 :],
                observed_layers=n + 1,
                closure=self.closure[n] if closure else None,
                **options,
            )
            for n, noise in enumerate(self.closure_noise if closure else self.residual_noise)
        ]


def _products(a: Tensor, b: Tensor) -> Tensor:
    """The sum over time of a b^H for (time, row, mode) and (time, column, mode), in double."""
    return a.permute(2, 1, 0).to(torch.complex128) @ b.permute(2, 1, 0).to(torch.complex128).mH


def _fit_residual(
    model: QGConditionalGaussian, psi: Tensor, dt: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The noise, the closure, and the noise after it, from moments of (psi, 1, residual rate)."""
    layers, moments, t = psi.shape[1], psi.new_zeros((), dtype=torch.complex128), clock(0.0)
    for before, after in zip(
        psi[:-1].split(_TIMES_AT_ONCE), psi[1:].split(_TIMES_AT_ONCE), strict=True
    ):
        u1, u2 = (part.flatten(-2) for part in before.tensor_split([model.observed_layers], 1))
        drift = torch.cat([model.observed_drift(u1, u2, t), model.hidden_drift(u1, u2, t)], -1)
        residual = (after - before) / dt - drift.view_as(before)
        columns = torch.cat([before, torch.ones_like(before[:, :1]), residual], 1)
        moments = moments + _products(columns, columns) / (len(psi) - 1)
    gram, cross = moments[:, : layers + 1, : layers + 1], moments[:, layers + 1 :, : layers + 1]
    closure = cross @ torch.linalg.pinv(gram, hermitian=True)
    square = linalg.diagonal(moments)[:, layers + 1 :]
    variance = square - cross[..., -1].abs().square()
    left = square - linalg.diagonal(closure @ cross.mH)
    floor = 1e-12 * variance.max()  # the filter divides by the observed layers' noise
    noise, closure_noise = ((v.clamp(min=floor).sqrt() * math.sqrt(dt)).T for v in (variance, left))
    return noise, closure, closure_noise
