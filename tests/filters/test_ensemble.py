"""The ensemble Kalman filter for any model, against Kalman's own and on Lorenz-96."""

import math

import numpy as np
import pytest
import torch
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

import cgfilter as cg
from cgfilter.filters.ensemble.gain import Misfit, centred, random_rotation, rotated
from cgfilter.filters.ensemble.localisation import TiledGain
from cgfilter.filters.ensemble.model_error import ModelError
from cgfilter.filters.ensemble.noise import uncorrelated_normal
from cgfilter.filters.ensemble.places import (
    embedded,
    locate,
    places_from_history,
    squared_distances,
)
from cgfilter.filters.ensemble.tiles import Tiles
from cgfilter.filters.ensemble.tracers import Legs, Rows

DT = 0.05


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def clock(count, dt=DT):
    return dt * torch.arange(count, dtype=torch.float64)


class Linear(cg.LayeredModel):
    """A map in NumPy, with neither a drift nor positions."""

    def __init__(self, matrix, noise=None):
        self.matrix, self.noise, self.layer_sizes = matrix.numpy(), noise, (len(matrix),)

    def step(self, state, t, dt):
        return np.einsum("ij,...j->...i", self.matrix, state)


def linear_case(dtype, noise, error):
    """A model, what is seen of it with gaps, and the joint Gaussian of all states and values."""
    size, count, times = 4, 2, 6
    matrix = torch.linalg.qr(normal(size, size, dtype=dtype)).Q * 0.95
    rows, root = normal(count, size, seed=1, dtype=dtype), normal(size, size, seed=2, dtype=dtype)
    values = normal(times, count, seed=3, dtype=dtype)
    values[2], values[4, 0] = math.nan, math.nan
    sources = torch.block_diag(root, *[noise * torch.eye(size).to(root)] * (times - 1))
    paths = [sources[:size]]
    for source in sources.split(size)[1:]:
        paths.append(matrix @ paths[-1] + source)
    paths = torch.stack(paths)

    def exact(time, last):
        """The mean and variance at a `time`, given the values up to the `last`."""
        used = ~values.isnan() & (torch.arange(times) <= last)[:, None]
        seen = (rows @ paths)[used]
        total = seen @ seen.mH + error.expand(values.shape)[used].square().diag()
        gain = paths[time] @ seen.mH @ torch.linalg.inv(total)
        covariance = (paths[time] - gain @ seen) @ paths[time].mH
        return gain @ values[used], covariance.diagonal().real

    prior = cg.Gaussian(torch.zeros(size, dtype=dtype), root @ root.mH)
    record = cg.Observations(clock(times, 1.0), values, error)
    return Linear(matrix, noise or None), lambda state: state @ rows.T, record, prior, exact


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize(
    ("noise", "error", "options", "tolerance"),
    [
        (0.0, [0.3, 1.0], {"size": 12, "localisation": math.inf, "inflation": 1}, 1e-8),
        (0.0, [0.3, 1.0], {"size": 2000}, 0.01),
        (0.5, [0.3, 1.0], {"size": 4000}, 0.08),
        (0.5, [0.0, 0.0], {"size": 4000}, 0.08),
    ],
    ids=["plain", "default", "noisy", "exact values"],
)
def test_on_a_linear_model_it_is_the_kalman_filter_and_smoother(
    dtype, lag, noise, error, options, tolerance
):
    model, observe, record, prior, exact = linear_case(dtype, noise, torch.tensor(error).double())
    found = cg.EnsembleKalmanFilter(model, observe=observe, lag=lag, **options).run(record, prior)
    means, variances = zip(*(exact(time, time + lag) for time in range(6)), strict=True)
    close(found.mean, torch.stack(means), tolerance)
    close(found.variance, torch.stack(variances), tolerance)


@given(st.integers(2, 9), st.integers(1, 4))
def test_a_rotation_keeps_the_mean_and_the_covariance(members, size):
    anomalies = centred(normal(members, size))
    mixed = rotated(
        anomalies, *random_rotation(members, anomalies, torch.Generator().manual_seed(1))
    )
    assert mixed.mean(0).abs().max() < 1e-12
    close(mixed.T @ mixed, anomalies.T @ anomalies, 1e-6)


@given(st.sampled_from([1, 2]), st.integers(1, 500), st.sampled_from([3, 256, 257, 400]))
def test_tiles_give_the_correction_of_one_whole_tapered_gain(dimensions, size, count):
    def places(count, seed):
        shares = torch.rand(count, dimensions, generator=torch.Generator().manual_seed(seed))
        return embedded(shares.double(), (1.0, math.inf)[:dimensions])

    variables, values, width = places(size, 1), places(count, 2), 0.01 * dimensions
    anomalies, seen = centred(normal(8, size)), centred(normal(8, count, seed=1))
    misfit = Misfit(seen, normal(count, seed=2), torch.full((count,), 4.0).double())
    gain = TiledGain(misfit, variables, values, width, Tiles.of(variables, values, width))

    def tapered(right, there):
        return seen.T @ right / 7 * (-torch.cdist(values, there).square() / (2 * width**2)).exp()

    solved = torch.linalg.solve(tapered(seen, values) + misfit.variance.diag(), misfit.innovation)
    assert (
        gain.correction(anomalies)[0] - solved @ tapered(anomalies, variables)
    ).abs().max() < 0.02
    assert (gain.of_values(seen)[0] - solved @ tapered(seen, values)).abs().max() < 0.02


def test_a_value_is_placed_by_what_it_depends_on_in_a_few_calls():
    size, calls = 40_000, []
    places = embedded(torch.arange(size).double()[:, None], (size,))

    def observe(state):
        calls.append(len(state))
        x = state.numpy()
        difference, mean = (x - np.roll(x, 2, -1))[:, ::2], x.mean(-1, keepdims=True)
        return torch.from_numpy(np.concatenate([np.tanh(x[:, ::-2] / 4), difference, mean], -1))

    found, extents = locate(observe, normal(4, size), places)
    expected = torch.cat([places.flip(0)[::2], places.roll(1, 0)[::2]])
    misses = (found[:-1] - expected).norm(dim=-1)
    assert misses[: size // 2].max() < 1e-4 and misses.mean() < 0.5 and misses.max() < 3
    assert (extents[:-1].max() < 5, extents[-1] > size / 20, sum(calls) < 100) == (True,) * 3


@pytest.fixture(scope="module")
def ring():
    """A history of Lorenz-96, and a later truth."""
    history = cg.Lorenz96().simulate(normal(8, 40), clock(400))[100:]
    return history[:, 1:], history[:, 0]


def scores(method, observations, truth, prior):
    """The error and the spread over it, once the start is forgotten."""
    found, late = method.run(observations, prior), slice(len(truth) // 3, None)
    error = (found.mean - truth)[late].abs().square().mean().sqrt()
    return float(error), float(found.variance[late].mean().sqrt() / error)


CLIMATE = cg.Gaussian.diagonal(torch.full((40,), 2.3).double(), 13.0)


class Unplaced(cg.Lorenz96):
    def positions(self):
        return None


@pytest.mark.parametrize(("model", "limit"), [(cg.Lorenz96(), 0.27), (Unplaced(), 0.33)])
def test_ten_members_follow_lorenz_96_with_no_tuning(ring, model, limit):
    history, truth = ring
    seen = cg.Observations(clock(300), truth + normal(300, 40, seed=1))
    method = cg.EnsembleKalmanFilter(model, error=1, size=10, history=history)
    error, ratio = scores(method, seen, truth, CLIMATE)
    assert (error < limit, 0.8 < ratio < 1.35) == (True, True)


def test_a_history_puts_neighbours_on_a_ring_close_together(ring):
    places = places_from_history(ring[0])
    distances = squared_distances(places, places)
    by_offset = [distances.roll(n, 1).diagonal().mean() for n in (2, 6, 12, 20)]
    assert by_offset == sorted(by_offset)


def test_rare_values_of_half_the_ring_are_smoothed(ring):
    truth = ring[1][::3]
    seen = cg.Observations(clock(100, 3 * DT), truth[:, ::2] + 0.5 * normal(100, 20))
    options = {"observe": lambda state: state[..., ::2], "error": 0.5, "size": 30}
    causal, smoothed = (
        scores(cg.EnsembleKalmanFilter(cg.Lorenz96(), lag=lag, **options), seen, truth, CLIMATE)
        for lag in (0, 0.45)
    )
    assert causal[0] < 0.5 and smoothed[0] < 0.85 * causal[0]
    assert all(0.7 < ratio < 1.4 for _, ratio in (causal, smoothed))


def test_what_the_model_misses_of_its_history_is_added_to_it(ring):
    history, truth = ring
    assert ModelError.of(cg.Lorenz96(), history, DT, 0.0) is None
    seen, wrong = cg.Observations(clock(150), truth[:150] + normal(150, 40)), cg.Lorenz96(forcing=5)
    told, untold = (
        scores(
            cg.EnsembleKalmanFilter(wrong, error=1, size=20, history=h), seen, truth[:150], CLIMATE
        )
        for h in (history, None)
    )
    assert told[0] < 0.35 < untold[0] < 0.8  # without it, inflation alone keeps it on track


class Waves(cg.LayeredModel):
    """Two layers of complex shear waves, of which the lower drives the upper."""

    layer_sizes, noise, time_step = (4, 4), 0.3, 0.1
    k = torch.tensor([[1, 0], [0, 1], [1, 1], [1, -1]]).double()

    def drift(self, state, t):
        upper, lower = state.split(4, -1)
        return torch.cat([lower - upper, (0.3j - 0.1) * lower], -1)

    def velocity(self, state, points):
        waves = torch.exp(1j * (points @ self.k.T)) * state[..., None, :4]
        return waves.real @ (self.k.flip(-1) * torch.tensor([-1, 1])) / 2


class UnevenWaves(Waves):
    layer_sizes = (5, 3)


@pytest.mark.parametrize("model", [Waves(), UnevenWaves()], ids=["in fields", "by history"])
def test_rare_fixes_with_errors_tell_of_modes_below(model):
    path = model.simulate(normal(6, 8, dtype=torch.complex128) / 2, clock(200, 0.1))
    tracers, truth = cg.Tracers(0.1, position_error=0.02, every=2), path[:120, 0]
    seen = cg.simulate_observations(model, truth, clock(120, 0.1), observe=tracers, count=12)
    seen.values[40:60, :6] = math.nan
    prior = cg.Gaussian.diagonal(0 * truth[0], 0.4)
    (error, ratio), (least, _) = (
        scores(cg.EnsembleKalmanFilter(model, observe=tracers, **options), seen, truth, prior)
        for options in ({"history": path[:, 1:]}, {"size": 120, "localisation": math.inf})
    )
    assert error < 1.15 * least < 0.75 * truth.std() and 0.8 < ratio < 1.25


@pytest.mark.parametrize("name", ["ring", "water"])
def test_a_batch_streams_through_a_file_and_forecasts(name, tmp_path):
    model = cg.Lorenz96(8) if name == "ring" else cg.ShallowWater(5)
    seeing = {"error": 0.5} if name == "ring" else {"observe": cg.Tracers(position_error=0.01)}
    size, times = sum(model.layer_sizes), clock(8, model.time_step)
    truth = model.simulate(0.1 * normal(2, size), times)
    seen = cg.simulate_observations(model, truth, times, count=5, **seeing)
    method = cg.EnsembleKalmanFilter(model, size=6, lag=2 * model.time_step, **seeing)
    prior, settled = cg.Gaussian.diagonal(torch.zeros(size).double(), 0.01), []
    whole = method.run(seen, prior)
    alone = method.run(cg.Observations(times, seen.values[:, 1]), prior)
    close(whole.mean[:, 1], alone.mean, 1e-9)
    state = method.feed(method.start(0, seen.values[0], prior), seen[1:5], settled.append)
    assert [estimate.index for estimate in settled] == [0, 1, 2]
    cg.save(state, tmp_path / "state.npz")
    again = cg.EnsembleKalmanFilter(model, size=6, lag=2 * model.time_step, **seeing)
    state = again.feed(cg.load(tmp_path / "state.npz"), seen[5:], settled.append)
    again.finish(state, settled.append)
    close(torch.stack([estimate.variance for estimate in settled]), whole.variance, 1e-9)
    ahead = method.forecast(whole, [times[-1] + 10 * model.time_step])
    assert ahead.mean.shape == (1, 2, size) and ahead.variance.sum() != whole.variance[-1].sum()


@pytest.mark.parametrize(
    ("model", "options", "complaint"),
    [
        (cg.Lorenz96(), {"size": 1}, "at least 2"),
        (cg.Lorenz96(), {"observe": lambda state: state[..., :3]}, "gives 3 values"),
        (cg.Lorenz96(), {"history": torch.ones(5, 40)}, "Simulate for longer"),
        (cg.Lorenz96(), {"observe": cg.Tracers()}, "velocity"),
        (cg.Lorenz96(), {"dt": 0.5, "error": 100}, "blew up"),
        (cg.Lorenz96(41), {}, "add up to 41"),
        (Unplaced(4000), {"history": torch.ones(30, 4000)}, "positions"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(model, options, complaint):
    with pytest.raises(cg.CGFilterError, match=complaint):
        seen = cg.Observations(clock(9, 1.0), normal(9, 40))
        cg.EnsembleKalmanFilter(model, **options).run(seen, CLIMATE)


def test_values_with_no_one_place_are_used_all_the_same(ring):
    """A few Fourier coefficients, and rounded values, which no small change moves."""
    truth = ring[1][:90]

    def observe(state):
        return torch.cat([torch.fft.rfft(state, norm="ortho")[..., :6].real, state.round()], -1)

    seen = cg.Observations(clock(90), observe(truth) + 0.5 * normal(90, 46))
    method = cg.EnsembleKalmanFilter(cg.Lorenz96(), observe=observe, error=0.5, size=15)
    error, ratio = scores(method, seen, truth, CLIMATE)
    assert error < 0.25 and 0.7 < ratio < 1.5


@given(st.integers(2, 12), st.sampled_from([1, 3, 8, 9, 60]), st.booleans())
def test_noise_has_unit_variance_and_no_covariance_with_a_small_state(size, variables, constant):
    members = normal(size, variables) * 100.0 ** torch.arange(variables).remainder(3)
    members[:, 0] *= not constant
    draws = uncorrelated_normal((size, 4000), members, torch.Generator().manual_seed(0))
    assert draws.mean(0).abs().max() < 1e-12 and draws.var(0).mean() == pytest.approx(1, abs=0.1)
    if variables <= 0.75 * (size - 1):
        assert (draws.T @ centred(members)).abs().max() < 1e-8


class Relaxing(cg.LayeredModel):
    """Independent decaying variables, whose `noise` is unknown unless it is set."""

    layer_sizes, time_step = (3, 3), DT

    def drift(self, state, t):
        return -state


def test_forty_members_of_a_small_noisy_model_leave_what_is_unseen_alone():
    """Nothing links the layers, so the lower one's exact mean is 0 and its variance a half."""
    model = Relaxing()
    model.noise = 1.0
    truth = model.simulate(normal(6), clock(200), torch.Generator().manual_seed(0))
    seen = cg.Observations(clock(200), truth[:, :3] + 0.3 * normal(200, 3))
    prior = cg.Gaussian.diagonal(torch.zeros(6).double(), 0.5)
    found = cg.EnsembleKalmanFilter(model, error=0.3).run(seen, prior)
    assert found.mean[:, 3:].square().mean().sqrt() < 0.12
    assert found.variance[:, 3:].mean() == pytest.approx(0.5, rel=0.15)


def lasting(shape, memory):
    """Series (time, ...) of unit variance, which keep this share of themselves at each step."""
    series = normal(*shape)
    for n in range(1, len(series)):
        series[n] = memory * series[n - 1] + math.sqrt(1 - memory**2) * series[n]
    return series


def test_the_stand_in_for_a_lasting_model_error_keeps_the_historys_variance():
    model, pushes = Relaxing(), lasting((700, 24, 6), 0.9)
    history = torch.zeros_like(pushes)
    for n in range(1, len(history)):
        history[n] = model.step(history[n - 1], 0.0, DT) + pushes[n]
    error = ModelError.of(model, history[100:], DT, 0.0)
    kept, added = math.exp(-DT) + error.slope, error.residuals.square().sum(0)
    stationary = added / (1 - kept.square())
    assert stationary.median() / history[100:].var() == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("memory", [0.0, 0.6])
def test_a_tracers_lasting_error_is_learnt_as_it_adds_up_over_a_run(memory):
    """An autoregressive error counts (1 + a m) / (1 - a m) times in a sum that keeps a = 0.9."""
    tracers, fixes = cg.Tracers(0.1), torch.zeros(200).double()
    legs, learnt = Legs.starting(tracers, fixes, 2, 0.01), []
    for miss in 0.3 * lasting((300, 200), memory):
        weights = (tracers.noise**2 + legs.diffusion).rsqrt().expand(200)
        legs = legs.learnt_from_runs(Rows(miss.expand(2, -1), weights, fixes), (1e-4, 1e2))
        learnt.append(tracers.noise**2 + float(legs.diffusion))
    expected = 0.3**2 * (1 + 0.9 * memory) / (1 - 0.9 * memory)
    assert np.mean(learnt[100:]) == pytest.approx(expected, rel=0.1)


class Draining(cg.LayeredModel):
    layer_sizes, time_step, noise = (2,), DT, 0.1

    def drift(self, state, t):
        return 1 - state.sqrt()


def test_members_outside_the_models_range_are_replaced_with_a_warning():
    truth = Draining().simulate(torch.ones(2).double(), clock(40), torch.Generator().manual_seed(0))
    seen = cg.Observations(clock(40), truth[:, :1] + 0.1 * normal(40, 1))
    method = cg.EnsembleKalmanFilter(Draining(), observe=lambda s: s[..., :1], error=0.1, lag=DT)
    with pytest.warns(UserWarning, match="copies of others"):
        found = method.run(seen, cg.Gaussian.diagonal(torch.ones(2).double(), 1.0))
    assert found.variance.isfinite().all() and (found.mean - truth)[:, 0].std() < 0.08


def test_inflation_alone_holds_a_wrong_model_to_precise_values(ring):
    truth = ring[1][:200]
    seen = cg.Observations(clock(200), truth + 0.1 * normal(200, 40))
    method = cg.EnsembleKalmanFilter(cg.Lorenz96(forcing=6), error=0.1, size=20)
    error, ratio = scores(method, seen, truth, CLIMATE)
    assert error < 0.12 and ratio > 0.8
