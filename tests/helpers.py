"""What several test files need."""

import json
import math
from pathlib import Path

import torch

import cgfilter as cg

SMALL_RUN = (
    "radius=5",
    "steps=60",
    "dt=0.004",
    "tracers.count=48",
    "flow.hyperviscosity=1e-8",
    "simulation.resolution=24",
    "simulation.spin_up=2",
    "calibration.duration=4",
    "calibration.filter_steps=100",
)
"""Overrides for a flow that spins up and calibrates in a few seconds."""

EDDY_RUN = ("radius=12", "steps=150", "scores.skip=0.5", "calibration.filter_steps=100")
"""Overrides for a short run of the paper's flow, whose eddies tell about the lower layer."""

T0 = torch.tensor(0.0, dtype=torch.float64)


def paper_flow(**changes):
    return cg.QGFlow(topography=lambda x, y: 40 * (x.cos() + 2 * (2 * y).cos()), **changes)


def leave_blank(figure, path, **options):
    """In place of `Figure.savefig`, which is most of the time of a small run."""
    Path(path).touch()


def metrics(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def relative_errors(folder):
    """Each layer's error, over that of the time mean."""
    scores = metrics(folder)
    return [a / b for a, b in zip(scores["rmse"], scores["climatology_rmse"], strict=True)]


def random_field(modes, generator, *shape, dtype=torch.complex128):
    """Coefficients (*shape, mode) with a red spectrum."""
    noise = torch.randn(*shape, len(modes), dtype=dtype, generator=generator)
    return noise / (1 + modes.k_squared).to(dtype)


def scatter(count, generator, dtype=torch.float32):
    """Uniform positions, (2 count,)."""
    return (2 * torch.rand(2 * count, generator=generator, dtype=dtype) - 1) * math.pi


def half_plane(modes, data):
    """Where each of our modes stands in a reference file's full plane."""
    index = modes.index(data["kx"], data["ky"])
    return torch.arange(len(index))[index >= 0][index[index >= 0].argsort()].numpy()


def linear_twin(calibration, count, steps, generator, dt=0.004):
    """Tracers in a flow drawn from the linear model itself."""
    model = calibration.linear_model(cg.Tracers(0.1, "physical", 1.0))
    prior = model.stationary()
    positions = scatter(count, generator, prior.mean.real.dtype)
    times = torch.arange(steps + 1, dtype=torch.float64) * dt
    observations, truth = model.simulate(positions, prior.sample(1, generator)[0], times, generator)
    return model, prior, observations, truth


def close(actual, expected, tolerance):
    """Equal to within `tolerance` times the largest expected value."""
    expected = torch.as_tensor(expected).cpu()
    assert actual.shape == expected.shape
    assert (actual.cpu() - expected).abs().max() <= tolerance * expected.abs().max()
