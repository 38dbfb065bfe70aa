"""Models unlike the shipped ones get filters that beat the time mean, with honest error bars."""

import math

import pytest
import torch

import cgfilter as cg

RUNS, STEPS, SPIN_UP = 8, 250, 150


class KuramotoSivashinsky(cg.LayeredModel):
    """In complex modes, stiff, with its own exponential step and no noise."""

    layer_sizes, time_step = (4, 8), 0.5
    k = 2 * math.pi / 22 * torch.arange(1, 13, dtype=torch.float64)
    error = 0.03

    def advection(self, state):
        u = torch.fft.irfft(torch.nn.functional.pad(state, (1, 0)), 40, norm="forward")
        return -0.5j * self.k * torch.fft.rfft(u * u, norm="forward")[..., 1:13]

    def step(self, state, t, dt):
        growth, first = dt * (self.k**2 - self.k**4), self.advection(state)
        guess = growth.exp() * state + dt * growth.expm1() / growth * first
        return guess + dt * (growth.expm1() - growth) / growth**2 * (self.advection(guess) - first)

    def initial_state(self, generator):
        return 0.05 * torch.randn(12, generator=generator, dtype=torch.complex128)


class Weather(cg.LayeredModel):
    """Pressures in pascals about 1e5, driven by a layer of order 1e-6, with time in seconds."""

    layer_sizes, time_step = (4, 4), 3600.0
    units = torch.tensor([100.0] * 4 + [1e-6] * 4, dtype=torch.float64)
    rest = torch.tensor([1e5] * 4 + [0.0] * 4, dtype=torch.float64)
    error = (0.0, 10.0, 10.0, 30.0)
    memory = 36_000.0

    def drift(self, state, t):
        x, y = ((state - self.rest) / self.units).split(4, -1)
        advection = 0.3 * (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1)
        return self.units * torch.cat([advection - x + 2 * y, -y], -1) / self.memory

    def noise(self, state, t):
        return self.units * torch.tensor([0.2] * 4 + [1.0] * 4) / math.sqrt(self.memory)

    def initial_state(self, generator):
        return self.rest


@pytest.mark.parametrize(
    ("kind", "names"),
    [(KuramotoSivashinsky, ["ensemble"]), (Weather, ["one_step", "multi_step", "ensemble"])],
)
def test_each_layer_is_recovered(generator, kind, names):
    model = kind()
    times = model.time_step * torch.arange(SPIN_UP + STEPS, dtype=torch.float64)
    starts = torch.stack([model.initial_state(generator) for _ in range(RUNS + 1)])
    paths = model.simulate(starts, times, generator)[SPIN_UP:]
    history, truth = paths[:, :-1], paths[:, -1]
    setup = cg.calibrate(model, history, error=model.error)
    record = cg.simulate_observations(model, truth, times[:STEPS], generator, error=model.error)

    def rms(squares):
        layers = squares[STEPS // 5 :].split(model.layer_sizes, -1)
        return torch.stack([layer.mean().sqrt() for layer in layers])

    for name in names:
        posterior = setup.filter(name).run(record, setup.prior)
        error = rms((posterior.mean - truth).abs().square())
        assert (error < 0.8 * rms((setup.prior.mean - truth).abs().square())).all(), name
        assert (rms(posterior.variance) / error).tolist() == pytest.approx([1, 1], abs=0.25), name
