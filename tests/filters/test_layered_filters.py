"""The filters that `calibrate` derives, against brute force and against filters derived by hand."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg
import torch

import cgfilter as cg
from cgfilter.core.storable import from_tree, to_tree
from cgfilter.filters.layered import holding
from cgfilter.filters.layered import method as layered_method
from cgfilter.filters.layered.chain import Chain
from cgfilter.filters.layered.first_step import FirstStep
from cgfilter.filters.layered.sensors import TracerSensor, ValueSensor, VelocityTable
from cgfilter.fitting.layered import allowances, setup
from cgfilter.models.derived.basis import Basis
from cgfilter.models.derived.linear import LinearModel
from cgfilter.models.derived.statistics import lifetimes, relaxation

DOUBLE = torch.float64


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def clock(steps, dt):
    return dt * torch.arange(steps, dtype=DOUBLE)


def twin(model, dt, steps=300, runs=16, **seen):
    """A setup from many short runs, and another run with what is seen of it."""
    generator = seeded()
    starts = torch.stack([model.initial_state(generator) for _ in range(runs + 1)])
    states = model.simulate(starts, clock(steps + 100, dt), generator)[100:]
    truth = states[:, 0]
    record = cg.simulate_observations(model, truth, clock(steps, dt), generator, **seen)
    return cg.calibrate(model, states[:, 1:], dt, **seen), record, truth


def rms(values):
    return float(values.abs().square().mean().sqrt())


@pytest.fixture(autouse=True, scope="module")
def short_searches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(allowances, "_SEARCH_STEPS", 50)
        patch.setattr(allowances, "_MOST_MOVES", 1)
        patch.setattr(setup, "_TRIAL_STEPS", 200)
        yield


class Given:
    """Stands for a fitted linear model."""

    def __init__(self, propagator, noise):
        self.dynamics = lambda persistence: (propagator, noise)
        self.basis = Basis(0 * noise[0], (torch.eye(len(noise), dtype=DOUBLE),), 0 * noise[0])


def linear_case(size, steps, seed, missing):
    generator = seeded(seed)
    F, H, root = torch.randn(3, size, size, generator=generator, dtype=DOUBLE) / (2 * size**0.5)
    H, eye = H[: 1 + size // 3], torch.eye(size, dtype=DOUBLE)
    error = torch.full((len(H),), 0.3, dtype=DOUBLE)
    values = torch.randn(steps, len(H), generator=generator, dtype=DOUBLE)
    values[torch.rand(values.shape, generator=generator) < missing] = torch.nan
    sensor = ValueSensor(H, 0 * error, error, 0 * error, direct=False)
    first = FirstStep(Given(F + eye / 2, root @ root.T + 0.01 * eye), sensor, 1.0, 1.0)
    basis = Basis(0 * eye[0], (eye,), 0 * eye[0])
    return Chain(basis, first, (), 0, smooth=False), values, (0 * eye[0], eye)


def passed(chain, values, prior):
    seen = [(row, None) for row in values]
    return chain.sample_first(chain.start(prior, seen[0], 0), seen)


@pytest.mark.parametrize(("size", "missing"), [(1, 0.0), (3, 0.5), (5, 0.3), (4, 1.0)])
def test_sampled_paths_have_the_law_of_the_joint_gaussian(size, missing):
    steps = 6
    chain, values, prior = linear_case(size, steps, size, missing)
    F, Q, H = chain.first.propagator, chain.first.noise, chain.first.sensor.matrix
    shift = torch.kron(torch.ones(steps - 1, dtype=DOUBLE).diag(-1), F.contiguous())
    paths = torch.linalg.inv(torch.eye(steps * size) - shift)
    joint = paths @ torch.block_diag(prior[1], *[Q] * (steps - 1)) @ paths.T
    present = ~values.flatten().isnan()
    rows = torch.block_diag(*[H] * steps)[present]
    gain = (
        joint
        @ rows.T
        @ torch.linalg.inv(rows @ joint @ rows.T + 0.09 * torch.eye(len(rows), dtype=DOUBLE))
    )
    drawn = passed(replace(chain, members=40_000, smooth=True), values, prior).rows
    assert torch.allclose(drawn[:, 0].flatten(), gain @ values.flatten()[present], atol=1e-9)
    departures, covariance = drawn[:, 1:].transpose(0, 1).flatten(1), joint - gain @ rows @ joint
    sample = departures.T @ departures / len(departures)
    assert (sample - covariance).abs().max() < 0.04 * covariance.max()


@pytest.mark.parametrize("size", [2, 130])
def test_a_held_covariance_is_the_exact_one_whenever_it_is_renewed(size):
    chain, values, prior = linear_case(size, 50, 1, 0.0)
    values[30:33] = torch.nan
    F, Q, H = chain.first.propagator, chain.first.noise, chain.first.sensor.matrix
    states, R = passed(chain, values, prior).states, prior[1]
    for row, state in zip(values, states, strict=True):
        if not row.isnan().any():
            R = torch.linalg.inv(torch.linalg.inv(R) + H.T @ H / 0.09)
        assert (state.covariance - R).norm() <= (1e-3 if size > 2 else 1e-9) * R.norm() or state.age
        R = F @ R @ F.T + Q
    assert any(state.age for state in states) == (size > 2)


@pytest.mark.parametrize("size", [3, 130, 300])
def test_smoothing_over_a_held_covariance_is_the_textbook_smoother(size):
    chain, values, prior = linear_case(size, 40, 2, 0.0)
    F, Q = chain.first.propagator, chain.first.noise
    found = passed(replace(chain, members=16, smooth=True), values, prior)
    later = found.states[-1].rows[0]
    for state, rows in zip(found.states[-2::-1], found.rows.flip(0)[1:], strict=True):
        mean, R = state.rows[0], state.covariance
        later = mean + R @ F.T @ torch.linalg.solve(F @ R @ F.T + Q, later - F @ mean)
        assert torch.allclose(rows[0], later, atol=1e-9)


def test_values_without_error_are_smoothed_through_wherever_they_are_present():
    chain, values, prior = linear_case(6, 30, 3, 0.3)
    sensor = chain.first.sensor
    exact = replace(sensor, error=0 * sensor.error, unexplained=sensor.unexplained + 1e-8)
    first = FirstStep(Given(chain.first.propagator, chain.first.noise), exact, 1.0, 1.0)
    means = passed(replace(chain, first=first, smooth=True), values, prior).rows[:, 0]
    assert (means @ sensor.matrix.T - values).nan_to_num().abs().max() < 1e-4


def test_a_covariance_that_outlasts_the_tracers_places_has_their_mean_information(monkeypatch):
    """Tracers that jump about at random, in a flow of many independent waves."""
    size, count, cells, generator = 40, 4, 400, seeded()
    nodes = torch.linspace(0, 2 * math.pi, cells + 1)
    waves = math.sqrt(2) * (nodes[:, None] * torch.arange(1, size + 1)).cos()
    zero, side = torch.zeros(1, dtype=DOUBLE), torch.tensor([2 * math.pi], dtype=DOUBLE)
    table = VelocityTable(torch.nn.functional.pad(waves, (0, 1)), cells, zero, side, True)
    sensor = TracerSensor(table, 1.0, 0.0, torch.tensor([400.0], dtype=DOUBLE), 2)
    eye = torch.eye(size, dtype=DOUBLE)
    first = FirstStep(Given(0.95 * eye, (1 - 0.95**2) * eye), sensor, 1.0, 1.0)
    monkeypatch.setattr(holding, "_TRACER_RANK", 28)
    places = side * torch.rand(400, count, generator=generator, dtype=DOUBLE)
    chain = Chain(Basis(0 * eye[0], (eye,), 0 * eye[0]), first, (), 0, smooth=False)
    last = passed(chain, places, (0 * eye[0], eye)).states[-1]
    variance = 1.0
    for _ in range(200):
        variance = 1 / (1 / (0.95**2 * variance + 1 - 0.95**2) + count / 400)
    assert last.age or last.steady > 8
    assert last.covariance.diagonal().mean() == pytest.approx(variance, rel=0.02)
    # The places of one time would leave all but `count` directions as they were.
    assert (torch.linalg.eigvalsh(last.covariance) < 0.99).sum() > size // 2


@pytest.mark.parametrize("dtype", [DOUBLE, torch.cdouble])
def test_columns_find_the_correlation_between_layers_that_a_short_history_hides(dtype):
    upper, own = torch.randn(2, 150, 60, generator=seeded(), dtype=dtype)
    states = torch.cat([1e3 * upper, 0.8 * upper + 0.6 * own], 1) / (1 + torch.arange(120) % 60)
    basis = Basis.of(states[:110], (60, 60), 512, False)
    z, unseen = basis.project(states - basis.mean).split(110)
    model = LinearModel.fit(basis, z[None], unseen, lambda state: 0 * state)
    top, below = basis.coordinates
    regression = torch.linalg.solve(model.covariance[top, top], model.covariance[top, below])
    miss = (unseen[:, below] - unseen[:, top] @ regression) @ basis.patterns[1]
    assert model.frame != "none"
    assert rms(miss) < 0.72 * rms(unseen[:, below] @ basis.patterns[1])  # 0.6 is the least


@pytest.mark.parametrize("shape", [(1, 90), (1, 12, 9), (2, 7, 10)])
def test_a_short_history_on_a_periodic_grid_gives_patterns_that_hold_for_new_states(shape):
    axes = tuple(range(2, 1 + len(shape)))
    white = torch.fft.fftn(torch.randn(400, *shape, generator=seeded(), dtype=DOUBLE), dim=axes)
    squares = sum(k**2 for k in torch.meshgrid(*map(torch.fft.fftfreq, shape[1:]), indexing="ij"))
    states = torch.fft.ifftn(white / (0.01 + squares), dim=axes).real.flatten(1)
    basis = Basis.of(states[:60], [states.shape[1]], 40, False)
    assert basis.project(states[60:] - basis.mean).var(0).log().abs().mean() < 0.25
    missed = states[60:] - basis.state(basis.project(states[60:] - basis.mean))
    spectrum = (0.01 + squares.flatten()).pow(-2).repeat(shape[0]).sort(descending=True).values
    assert missed.var() / states.var() < 1.3 * spectrum[40:].sum() / spectrum.sum()


def test_a_lasting_residual_gets_its_long_run_variance_and_keeps_the_climate():
    white = torch.randn(40, 1024, 2, generator=seeded(), dtype=DOUBLE)
    series = white.clone()
    for n in range(1, 1024):
        series[:, n, 1] += 0.8 * series[:, n - 1, 1]
    assert lifetimes(series).tolist() == pytest.approx([1, 1.8 / 0.2], rel=0.2)
    climate, noise = white[0, :5].T @ white[0, :5], 1e-4 * white[1, :5].T @ white[1, :5]
    damping, added = relaxation(noise, climate)
    assert torch.allclose(damping @ climate @ damping.T + added, climate)
    assert torch.allclose(added, noise, atol=1e-6)


class Dyad(cg.LayeredModel, torch.nn.Module):
    """`cg.Dyad` as a user would write it, with a coupling that could be trained."""

    layer_sizes = (1, 1)

    def __init__(self):
        super().__init__()
        self.coupling = torch.nn.Parameter(torch.tensor(1.2))

    def drift(self, state, t):
        u, v = state.unbind(-1)
        return torch.stack(
            [(self.coupling * v - 0.8) * u + 1, 1 - 0.8 * v - self.coupling * u**2], -1
        )

    def noise(self, state, t):
        return torch.tensor([0.5, 2.0])


def test_an_exactly_seen_top_layer_gives_the_filter_that_is_derived_by_hand():
    calibrated, record, truth = twin(Dyad(), 0.01, runs=64, error=0)
    found = calibrated.filter("multi_step", members=2).run(record, calibrated.prior)
    assert torch.equal(found.mean[:, 0], truth[:, 0])
    assert not found.variance[:, 0].any()
    mean, variance, by_hand = 0.0, 1.0, []
    for u, after in pairwise(truth[:, 0].tolist()):  # Euler's step of the paper's equations 4
        gain, innovation = (
            variance * 1.2 * u / 0.25,
            after - u - ((1.2 * mean - 0.8) * u + 1) * 0.01,
        )
        mean += (1 - 0.8 * mean - 1.2 * u**2) * 0.01 + gain * innovation
        variance += (4 - 1.6 * variance - 0.25 * gain**2) * 0.01
        by_hand.append((mean, math.sqrt(variance)))
    means, deviations = torch.tensor(by_hand[99:]).T
    assert rms(found.mean[100:, 1] - means) < 0.3 * rms(deviations)
    assert rms(found.variance[100:, 1].sqrt() / deviations - 1) < 0.3


class Waves(cg.LayeredModel):
    """Three complex layers, each driven by the next through a product with the top one."""

    layer_sizes = (3, 3, 3)

    def drift(self, state, t):
        a, b, c = state.split(3, -1)
        rates = [(2j - 1) * a + (2 + a.conj() / 4) * b, 2 * c - b - a, -(1 + 1j) * c - b]
        return torch.cat(rates, -1) + torch.sin(t) / 10

    def noise(self, state, t):
        return torch.tensor([0.2, 0.2, 1.0]).repeat_interleave(3)

    def initial_state(self, generator):
        return torch.zeros(9, dtype=torch.complex64)


def steady_errors_of_the_linear_part():
    """Each layer's, for the exact Kalman filter of `Waves` without its weak product."""
    F = scipy.linalg.expm(0.05 * np.array([[2j - 1, 2, 0], [-1, -1, 2], [0, -1, -1 - 1j]]))
    H, Q = np.eye(3)[:1], 0.05 * np.diag([0.2, 0.2, 1.0]) ** 2
    forecast = scipy.linalg.solve_discrete_are(F.conj().T, H.T, Q, 0.01)
    return np.linalg.inv(np.linalg.inv(forecast) + H.T @ H / 0.01).diagonal().real ** 0.5


@pytest.fixture(scope="module")
def waves():
    return twin(Waves(), 0.05, steps=200, error=0.1)


@pytest.mark.parametrize("name", ["one_step", "multi_step", "constant_covariance"])
def test_three_complex_layers_are_recovered_with_honest_spreads(waves, name):
    calibrated, record, truth = waves
    found = calibrated.filter(name, members=8).run(record, calibrated.prior)
    assert found.mean.dtype == torch.complex64
    for layer, least in zip(
        torch.arange(9).split(3), steady_errors_of_the_linear_part(), strict=True
    ):
        error = rms((found.mean - truth)[20:, layer])
        assert error < 1.1 * least
        assert 0.7 < rms(found.variance[20:, layer].sqrt()) / error < 1.4
    last = found.at(-1)
    parts = last.components.covariance.diagonal(dim1=-2, dim2=-1).unflatten(-1, (-1, 2)).sum(-1)
    assert torch.allclose(parts, last.components.variance, rtol=1e-4)


def test_a_stored_stream_goes_on_as_the_run_does_and_keeps_its_lag(waves):
    calibrated, record, _ = waves
    method, record = calibrated.filter("multi_step", members=2, lag=0.5), record[:30]
    state = method.start(0.0, record.values[0], calibrated.prior)
    estimates = list(state.estimates)
    for time, values in zip(record.times[1:], record.values[1:], strict=True):
        state = method.step(from_tree(to_tree(state)), float(time), values)
        estimates += state.estimates
        assert len(estimates) > state.index - 10
    estimates += method.finish(state).estimates
    whole = method.run(record, calibrated.prior)
    assert torch.equal(torch.stack([one.mean for one in estimates]), whole.mean)


def test_a_window_with_many_gaps_is_cut_to_the_covariances_that_fit(waves, monkeypatch):
    calibrated, record, _ = waves
    rare = record[:90:3]
    whole = calibrated.filter("multi_step", members=2).run(rare, calibrated.prior)
    monkeypatch.setattr(layered_method, "_WINDOW_BYTES", 48 * 2 * 8 * 18**2)
    method = calibrated.filter("multi_step", members=2)
    count, reach = method.next_window([True] * 49)
    assert reach // 2 <= count < reach == 48
    assert method.next_window([False] * 49) is None
    cut = method.run(rare, calibrated.prior)
    assert 0 < rms(cut.mean - whole.mean) < 0.1 * rms(whole.variance.sqrt())


def test_a_channel_wraps_along_its_walls_and_not_across_them():
    corner, extent = torch.zeros(2, dtype=DOUBLE), torch.ones(2, dtype=DOUBLE)
    nodes = torch.cartesian_prod(*[torch.linspace(0, 1, 5)] * 2)
    table = VelocityTable(nodes, 4, corner, extent, True, torch.tensor([False, True]))
    assert table.at(torch.tensor([1.1, 1.1], dtype=DOUBLE))[:, 0].tolist() == pytest.approx(
        [0.1, 1]
    )
    assert table.leg(corner + 0.1, corner + 0.9).tolist() == pytest.approx([-0.2, 0.8])


def test_rare_values_are_missing_values_and_a_batch_is_its_records(waves):
    calibrated, record, _ = waves
    method, record = calibrated.filter("one_step"), record[:31]
    gappy = record.values.clone()
    gappy[torch.arange(31) % 3 != 0] = torch.nan
    both = method.run(
        cg.Observations(record.times, torch.stack([gappy, record.values], 1)), calibrated.prior
    )
    rare = method.run(record[::3], calibrated.prior)
    assert torch.allclose(both.mean[::3, 0], rare.mean)
    assert torch.allclose(both.variance[:, 1], method.run(record, calibrated.prior).variance)
    vague = method.run(cg.Observations(record.times, record.values, error=100.0), calibrated.prior)
    assert rms(vague.mean - calibrated.prior.mean) < 0.2 * rms(rare.mean - calibrated.prior.mean)
    assert method.forecast(rare, [2.5]).variance.sum() > rare.variance[-1].sum()
    with pytest.raises(cg.InputError, match="whole number of steps"):
        method.run(cg.Observations([0, 0.07], record.values[:2]), calibrated.prior)
    with pytest.raises(cg.InputError, match="observes 3 complex values"):
        method.run(cg.Observations(record.times, record.values[:, :2]), calibrated.prior)


def test_a_setup_is_stored_without_its_code(waves, tmp_path):
    calibrated, record, _ = waves
    expected = calibrated.filter("multi_step", members=8).run(record[:20], calibrated.prior)
    cg.save(calibrated, tmp_path / "setup.npz")
    loaded = cg.load(tmp_path / "setup.npz")
    assert loaded.filter("one_step").run(record[:5], loaded.prior).mean.shape == (5, 9)
    with pytest.raises(cg.InputError, match="attach"):
        loaded.filter("multi_step")
    again = loaded.attach(Waves()).filter("multi_step", members=8).run(record[:20], loaded.prior)
    assert torch.allclose(again.mean, expected.mean, atol=1e-5)


def test_rare_noisy_tracers_recover_the_velocity_and_the_height():
    model, tracers = cg.ShallowWater(3, drag=0.5), cg.Tracers(position_error=0.02, every=2)
    calibrated, record, truth = twin(model, 0.05, steps=150, observe=tracers)
    found = calibrated.filter("multi_step", members=4).run(record, calibrated.prior)
    for layer, most in ((slice(18), 0.6), (slice(18, None), 0.8)):
        error = rms((found.mean - truth)[20:, layer])
        assert error < most * rms((calibrated.prior.mean - truth)[20:, layer])
        assert 0.7 < rms(found.variance[20:, layer].sqrt()) / error < 1.4


class Ring(cg.LayeredModel):
    """Lorenz-96 in NumPy, in place, with an entry that never moves."""

    layer_sizes = (9,)

    def step(self, state, t, dt):
        x = state[..., :8]
        for _ in range(5):
            x += dt / 5 * ((np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8)
        state[..., 8] = 0
        return state

    def initial_state(self, generator):
        return 3 * torch.randn(9, generator=generator, dtype=DOUBLE)


def test_a_numpy_step_gets_the_filters_that_need_no_derivative():
    calibrated, record, truth = twin(Ring(), 0.02, observe=lambda x: torch.sinh(x / 8), error=0.1)
    assert calibrated.filters == ("one_step", "ensemble")
    method = calibrated.filter("one_step")
    filtered, smoothed = (
        rms(f(record, calibrated.prior).mean - truth) for f in (method.run, method.smooth)
    )
    assert smoothed < filtered < rms(8 * record.values.asinh() - truth)
    with pytest.raises(cg.InputError, match="need the drift"):
        calibrated.filter("multi_step")


def test_a_large_model_calibrates_for_the_ensemble_alone():
    model = cg.Lorenz96(40_000)
    history = model.simulate(model.initial_state(seeded()), clock(24, 0.05))
    calibrated = cg.calibrate(model, history, error=1.0)
    assert torch.allclose(calibrated.prior.variance, history.var(0))
    assert calibrated.filters == ("ensemble",)
    with pytest.raises(cg.InputError, match=r"too large.*ensemble"):
        calibrated.filter("one_step")


def test_the_prior_of_a_model_that_can_have_later_steps_is_as_smooth_as_its_history():
    model = cg.TwoScaleLorenz96(100, 20)
    history = torch.randn(30, 1, generator=seeded()).expand(-1, 2100)
    draw = cg.calibrate(model, history, error=1.0).prior.sample(1, seeded())
    assert draw.diff().std() < 0.1 * history.std()


def test_faults_of_the_model_and_the_history_are_named():
    model = cg.Lorenz96(8)
    history = model.simulate(model.initial_state(seeded()), clock(60, 0.05))
    with pytest.raises(cg.InputError, match="too short"):
        cg.calibrate(model, history[:5])
    with pytest.raises(cg.InputError, match=r"too short.*Simulate"):
        cg.calibrate(model, history).filter("one_step")
    with pytest.raises(cg.InputError, match="come to rest"):
        cg.calibrate(model, 8 + history * torch.logspace(0, -300, 60, dtype=DOUBLE)[:, None])
    with pytest.raises(cg.InputError, match="Layer 2 never changes"):
        cg.calibrate(Waves(), history[:, :1] * (torch.arange(9) < 3) + 0j, 0.05).filter("one_step")
    with pytest.raises(cg.InputError, match="observe gives NaN"):
        cg.calibrate(model, history - 5, observe=torch.sqrt)
    with pytest.raises(cg.InputError, match="add up to 8"):
        cg.calibrate(model, history[:, :7])
    with pytest.raises(cg.InputError, match="velocity"):
        cg.calibrate(model, history, observe=cg.Tracers())
    with pytest.raises(cg.NumericalError, match=r"blew up.*smaller time step"):
        model.simulate(history[-1], clock(100, 1.0))
    model.drift = lambda state, t: state[..., 1:]
    with pytest.raises(cg.InputError, match=r"drift returned shape \(2, 7\)"):
        cg.calibrate(model, history)


def test_the_shipped_models_keep_what_their_equations_conserve():
    t, ring = torch.tensor(0.0), cg.TwoScaleLorenz96(4, 4, 2, forcing=0.0)
    state = ring.initial_state(seeded())
    x, y, z = (level.square().sum() for level in state.split(ring.layer_sizes))
    assert state @ ring.drift(state, t) == pytest.approx(-x - 10 * y - 10 * z)
    water = cg.ShallowWater(5, drag=0.0, viscosity=0.0)
    x, y = water.positions()[:25].T
    balanced = torch.cat([0 * x, 0.1 * x.cos(), 0.05 * x.sin()])  # f v = g dh/dx
    assert water.drift(balanced, t).abs().max() < 1e-12
    state = 10 * water.initial_state(seeded())
    (u, v, h), (du, dv, dh) = state.split(25), water.drift(state, t).split(25)
    assert abs(dh.sum()) < 1e-12
    energy_rate = (1 + h) * (u * du + v * dv) + ((u * u + v * v) / 2 + water.gravity * h) * dh
    assert abs(energy_rate.sum()) < 1e-12
    velocity = water.velocity(balanced, torch.tensor([[1.0, 2.0]], dtype=DOUBLE))
    assert velocity[0].tolist() == pytest.approx([0, 0.1 * math.cos(1)])
