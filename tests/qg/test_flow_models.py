"""The linear and the conditional Gaussian flow models, and their calibration."""

import math

import numpy as np
import pytest
import torch
from helpers import T0, close, half_plane, linear_twin, paper_flow, random_field

import cgfilter as cg
from cgfilter.core.equations import Equations
from cgfilter.core.kalman.scheme import MATRIX_FREE
from cgfilter.core.linalg.matrices import Dense
from cgfilter.core.observations import Step
from cgfilter.core.tensors import to_real
from cgfilter.flows.solver import QGTerms
from cgfilter.qg.ou import fit_rates

LAYERINGS = [((1, 1), 1), ((1, 2, 3), 1), ((1, 2, 3), 2), ((1, 1, 2, 3), 1), ((1, 1, 2, 3), 2)]


def reference_model(data):
    modes = cg.Modes(4)
    rows = half_plane(modes, data)
    bottom = modes.to_grid(torch.as_tensor(data["h"][rows]), 256)
    parameters = (float(data[name]) for name in ("beta", "kd", "U", "kappa", "nu"))
    flow = cg.QGFlow(*parameters, topography=lambda x, y: bottom)
    return cg.QGConditionalGaussian(flow, modes, data["sigma1"][rows], data["sigma2"][rows]), rows


def test_drifts_match_the_reference(reference, device):
    data = reference("lower_layer_r4")
    model, rows = reference_model(data)
    psi1, psi2 = data["psi1"][0], data["psi1"][200] * 3
    u1, u2 = (torch.as_tensor(psi[rows], device=device) for psi in (psi1, psi2))
    close(model.observed_drift(u1, u2, T0), (data["A0"] + data["A1"] @ psi2)[rows], 1e-12)
    close(model.hidden_drift(u1, u2, T0), (data["a0"] + data["a1"] @ psi2)[rows], 1e-12)


def test_euler_reproduces_the_reference_lower_layer(reference):
    data = reference("lower_layer_r4")
    model, rows = reference_model(data)
    observations = cg.Observations(np.arange(201) * data["dt"], data["psi1"][:, rows])
    prior = cg.Gaussian.diagonal(torch.zeros(len(rows), dtype=torch.complex128), 0.001)
    posterior = cg.OneStepCGDA(model, numerics="euler").run(observations, prior, every=20)
    close(posterior.mean, data["mean"][:, rows], 1e-10)
    close(posterior.variance, data["variance"][:, rows], 1e-10)


def test_euler_reproduces_the_reference_one_step(reference):
    data, tracks, modes = reference("one_step_beta22"), reference("tracers_beta22"), cg.Modes(16)
    rows = half_plane(modes, data)
    names = ("eigenvector", "gamma", "omega", "forcing", "sigma")
    model = cg.LinearEigenmodeLSM(
        modes, *(data[name][rows] for name in names), tracers=cg.Tracers(0.1, "paper")
    )
    vectors = model.eigenvectors
    blocks = (vectors * torch.as_tensor(data["eigenmode_variance"][0].T[rows, None])) @ vectors.mH
    covariance = torch.cat(
        [torch.cat(list(row.diag_embed()), 1) for row in blocks.permute(1, 2, 0)]
    )
    prior = cg.Gaussian(model.stationary().mean, covariance)
    positions = np.stack([tracks["xt"].T, tracks["yt"].T], -1).reshape(1000, -1)[:201]
    observations = cg.Observations(np.arange(201) * 0.002, positions)
    posterior = cg.OneStepCGDA(model, numerics="euler").run(observations, prior, every=20)
    close(posterior.mean, data["mean"][:, :, rows].reshape(11, -1), 1e-4)


@pytest.mark.parametrize(("depths", "observed"), LAYERINGS)
def test_the_model_drops_just_the_products_of_hidden_layers(depths, observed, generator):
    """The full tendency is quadratic, so its part that is even in the hidden layers is known."""
    flow, modes = paper_flow(depths=depths, hyperviscosity=1e-5), cg.Modes(5)
    terms = QGTerms(flow, modes, psi := random_field(modes, generator, len(depths)))

    def full(scale):
        state = torch.cat([psi[:observed], scale * psi[observed:]])
        return torch.einsum("kij,jk->ik", terms.operator, state) + terms.nonlinear(state)

    model = cg.QGConditionalGaussian(flow, modes, 1.0, 1.0, observed_layers=observed)
    u1, u2 = psi[:observed].flatten(), psi[observed:].flatten()
    drift = torch.cat([model.observed_drift(u1, u2, T0), model.hidden_drift(u1, u2, T0)])
    close(drift, (full(0) + (full(1) - full(-1)) / 2).flatten(), 1e-12)


@pytest.mark.parametrize(("depths", "observed"), LAYERINGS)
def test_shortcuts_equal_what_the_drifts_imply(depths, observed, generator):
    modes = cg.Modes(4)
    flow = paper_flow(depths=depths)
    model = cg.QGConditionalGaussian(flow, modes, 0.3, 0.2, observed_layers=observed)
    psi = random_field(modes, generator, 3, len(depths))
    u1, u2 = psi[:, :observed].flatten(1), psi[:, observed:].flatten(1)
    derived = Equations.coefficients(model, u1, u2, T0)
    for ours, expected in zip(model.coefficients(u1, u2, T0), derived, strict=True):
        close(ours, expected, 1e-10)
    adjoint = Equations.observed_adjoint(model, u1, u2, T0, u1)
    close(model.observed_adjoint(u1, u2, T0, u1), adjoint, 1e-10)
    transition, state = model.discretise(Step(0, 0.01, 0.01, u1, u1), u2, MATRIX_FREE), to_real(u2)
    close(
        transition.dynamics(1)[0].apply(state),
        transition.advance(state) - transition.advance(0 * state),
        1e-10,
    )
    observation = Dense(transition.observation())
    close(
        observation.apply(state), transition.residual(0 * state) - transition.residual(state), 1e-10
    )


def test_per_mode_information_is_the_diagonal_of_the_dense_one(generator):
    modes = cg.Modes(6)
    model = cg.QGConditionalGaussian(cg.QGFlow(), modes, 0.1 + modes.k_squared / 50, 0.2)
    u1 = random_field(modes, generator)
    u1 = u1 * (modes.kx % 2)  # without psi[2 k], which meets the linear term on the diagonal
    transition = model.discretise(Step(0, 0.01, 0.01, u1, u1), u1, MATRIX_FREE)
    gram = transition.observation().T @ transition.observation()
    close(transition.block_information().data, Dense(gram).blocks(1, True).data, 1e-10)


def test_overriding_a_drift_takes_effect(generator):
    class Damped(cg.QGConditionalGaussian):
        def hidden_drift(self, u1, u2, t):
            return -5 * u2

    modes = cg.Modes(2)
    u1, u2 = random_field(modes, generator, 2)
    observations = cg.Observations([0.0, 0.1], u1.expand(2, -1))
    method = cg.OneStepCGDA(Damped(paper_flow(), modes, 1.0, 1.0))
    posterior = method.run(observations, cg.Gaussian.diagonal(u2, 0.0))
    close(posterior.mean[1], u2 * math.exp(-0.5), 1e-10)


def ou_record(rate, forcing, diffusion, dt, length, generator):
    """The textbook recursion, independent of the package's."""
    pairs = rate[..., None] + rate[..., None, :].conj()
    factor = torch.linalg.cholesky(diffusion * (torch.exp(pairs * dt) - 1) / pairs)
    noise = torch.randn(length, *rate.shape, 1, dtype=rate.dtype, generator=generator)
    state, record = torch.zeros_like(rate), []
    for shock in (factor @ noise)[..., 0]:
        state = torch.exp(rate * dt) * state + shock
        record.append(state)
    return torch.stack(record) - forcing / rate


@pytest.mark.parametrize("method", ["fit", "decorrelation"])
def test_calibration_recovers_known_ou_parameters(method, generator):
    flow, modes = cg.QGFlow(), cg.Modes(1)
    rate = torch.tensor([[-2 + 5j, -4 - 3j], [-3 + 0j, -1.5 - 20j]], dtype=torch.complex128)
    forcing = torch.tensor([[3 + 1j, -2j], [2, -5 + 2j]], dtype=torch.complex128)
    diffusion = torch.tensor([[1.0, 0.3 + 0.4j], [0.3 - 0.4j, 0.64]], dtype=torch.complex128)
    amplitudes = ou_record(rate, forcing, diffusion, 0.03, 40_000, generator)
    psi = torch.einsum("kle,tke->tlk", flow.eigenmodes(modes)[1], amplitudes)
    calibration = cg.Calibration.fit(flow, modes, psi, 0.03, method=method)
    model = calibration.linear_model(correlated_noise=True)
    assert torch.allclose(model.gamma, -rate.real, rtol=0.1)
    assert torch.allclose(model.omega, rate.imag, atol=0.3)
    assert torch.allclose(model.forcing, forcing, rtol=0.1)
    assert torch.allclose(model.sigma, torch.tensor([1.0, 0.8]).double(), rtol=0.06)
    assert (model.correlation[:, 0, 1] - (0.3 + 0.4j) / 0.8).abs().max() < 0.15
    close(model.stationary().variance, calibration.climatology().variance, 1e-8)
    assert calibration.linear_model().correlation is None


def test_a_constant_series_gets_a_finite_rate():
    for method in ("fit", "decorrelation"):
        rates = fit_rates(torch.ones(100, 2, dtype=torch.complex64), 0.1, method)
        assert rates.isfinite().all()
        assert (rates.real < 0).all()


def test_calibration_recovers_the_noise_and_closure_of_the_model_itself(generator):
    flow, modes = cg.QGFlow(beta=5, kd=2, shear=0, drag=1), cg.Modes(2)
    closure = torch.zeros(len(modes), 2, 3, dtype=torch.complex128)
    closure[:, 0, 0], closure[:, 1, 1], closure[:, 1, 2] = -10, -20, 0.5j
    model = cg.QGConditionalGaussian(flow, modes, 0.2, 0.1, closure=closure)
    zero = torch.zeros(len(modes), dtype=torch.complex128)
    observations, lower = model.simulate(zero, zero, torch.arange(3000) / 256, generator)
    psi = torch.stack([observations.values, lower], 1)
    calibration = cg.Calibration.fit(flow, modes, psi, 1 / 256, lag=1)
    (fitted,) = calibration.nonlinear_models(flow, closure=True)
    assert torch.allclose(fitted.sigma1, torch.tensor(0.2).double(), rtol=0.05)
    assert torch.allclose(fitted.sigma2, torch.tensor(0.1).double(), rtol=0.08)
    close(fitted.closure.mean(0).diagonal(), closure[0].diagonal(), 0.1)
    close(fitted.closure.mean(0)[:, 2], closure[0, :, 2], 0.25)
    assert (calibration.closure_noise <= calibration.residual_noise).all()


def test_the_linear_model_equals_its_own_equations_filtered_the_general_way(small_flow, generator):
    class General(cg.LinearEigenmodeLSM):
        def increment(self, before, after):  # any override leaves the shortcuts
            return super().increment(before, after)

    calibration = small_flow[3].to("cpu", torch.float64)
    _, prior, observations, _ = linear_twin(calibration, 5, 6, generator)
    observations.values[4:, 2:4] = torch.nan
    options = {"tracers": cg.Tracers(0.1, "physical", 1.0), "correlated_noise": True}
    ours, general = (
        cg.OneStepCGDA(calibration.linear_model(model_class=cls, **options), numerics="exact")
        for cls in (cg.LinearEigenmodeLSM, General)
    )
    close(ours.run(observations, prior).mean, general.run(observations, prior).mean, 1e-9)
    close(
        ours.smooth(observations, prior).variance,
        general.smooth(observations, prior).variance,
        1e-9,
    )
    close(
        ours.log_likelihood(observations, prior), general.log_likelihood(observations, prior), 1e-9
    )


def test_the_observed_upper_layer_gives_the_conditional_gaussian_of_the_path(small_flow):
    """Mode by mode, the stationary linear model's path is a Gaussian with known lag covariance."""
    _, modes, psi, calibration = small_flow
    linear = calibration.to("cpu", torch.float64).linear_model(correlated_noise=True)
    count, mode, times, psi = len(modes), 7, torch.arange(6) / 64, psi[:6].to(torch.complex128)
    vectors, rate = linear.eigenvectors[mode], (1j * linear.omega - linear.gamma)[mode]
    noise = linear.sigma[mode, :, None] * linear.correlation[mode] * linear.sigma[mode]
    stationary = -noise / (rate[:, None] + rate.conj())
    lags = (times[:, None] - times).double()[..., None, None]
    decay = torch.exp(rate[:, None] * lags.clamp(min=0) - rate.conj() * lags.clamp(max=0))
    joint = vectors @ (stationary * decay) @ vectors.mH
    mean = linear.stationary().mean.view(2, -1)[:, mode]

    def condition(n):
        weights = joint[n, : n + 1, 1, 0] @ torch.linalg.inv(joint[: n + 1, : n + 1, 0, 0])
        variance = joint[n, n, 1, 1] - weights @ joint[: n + 1, n, 0, 1]
        return mean[1] + weights @ (psi[: n + 1, 0, mode] - mean[0]), variance.real

    start, spread = condition(0)
    prior = cg.Gaussian.diagonal(start.expand(count), spread)
    for numerics in ("fast", "exact"):
        method = cg.OneStepCGDA(cg.UpperLayerLSM(linear), numerics=numerics)
        posterior = method.run(cg.Observations(times, psi[:, 0]), prior)
        close(posterior.mean[-1, mode], condition(5)[0], 1e-9)
        close(posterior.variance[-1, mode], condition(5)[1], 1e-9)


def test_the_scales_follow_a_trained_parameter(small_flow):
    fixed = small_flow[3].linear_model()
    gamma = fixed.gamma.clone().requires_grad_()
    rest = (fixed.omega, fixed.forcing, fixed.sigma)
    model = cg.LinearEigenmodeLSM(fixed.modes, fixed.eigenvectors, gamma, *rest)
    before = model.scales
    with torch.no_grad():
        gamma *= 2
    assert model.scales.decay == pytest.approx(2 * before.decay, rel=1e-4)
