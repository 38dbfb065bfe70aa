"""The spread that follows the instruments."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from helpers import close, linear_twin

import cgfilter as cg
from benchmarks.error_maps import tracer_count
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.tensors import to_complex
from cgfilter.evaluation.physical_view import PhysicalView
from cgfilter.evaluation.views import FieldView
from cgfilter.flows.modulated import Modulated
from cgfilter.io.frame import Frame
from cgfilter.qg.error_map import EvenSpread, SmoothFlowSpread


def random_matrix(modes, layers, batch, generator):
    root = torch.randn(len(modes), layers, layers, dtype=torch.cdouble, generator=generator)
    waves = torch.randn(*batch, len(modes), dtype=torch.cdouble, generator=generator)
    waves = waves * (modes.k_squared < modes.k_squared.max())
    waves = waves / (2 * waves.abs().sum(-1, keepdim=True)).clamp(min=1)
    return Modulated(root @ root.mH, modes.radius, modes.square, waves)


@pytest.mark.parametrize(
    ("radius", "square", "layers", "batch"),
    [(1, False, 1, ()), (3, False, 2, ()), (4, False, 3, (2,)), (2, True, 2, ())],
)
def test_a_modulated_matrix_is_coloured_noise_of_varying_strength(
    generator, radius, square, layers, batch
):
    modes = cg.Modes(radius, square=square)
    matrix, points = random_matrix(modes, layers, batch, generator), 4 * radius + 2
    units = to_complex(torch.eye(2 * len(modes), dtype=torch.float64))
    waves = modes.to_grid(units, points).flatten(1)
    strength = 1 + modes.to_grid(matrix.coefficients, points).flatten(-2)
    white = (waves * strength[..., None, :]) @ waves.T / (2 * points**2)
    root = Blocks(torch.linalg.cholesky(matrix.data)).dense()
    first, rest = root.tensor_split([2 * len(modes)], -1)
    expected = first @ white @ first.T + rest @ rest.T

    close(matrix.dense(), expected, 1e-9)
    vector = torch.randn(5, *batch, matrix.size, dtype=torch.float64, generator=generator)
    close(matrix.quadratic(vector), (matrix.apply(vector) * vector).sum(-1), 1e-9)
    law = cg.Gaussian(to_complex(vector[0]), matrix)
    close(law.variance, cg.Gaussian(law.mean, expected).variance, 1e-9)
    for start, stop in ((0, len(modes)), ((layers - 1) * len(modes), layers * len(modes)), (1, 2)):
        part = slice(2 * start, 2 * stop)
        close(law.part(start, stop).covariance, expected[..., part, part], 1e-9)
    coloured = matrix.colour(
        torch.eye(matrix.size).double().view(-1, *[1] * len(batch), matrix.size)
    )
    close(coloured.movedim(0, -1) @ coloured.movedim(0, -2), expected, 1e-8)


def test_maps_of_a_modulated_matrix_are_those_of_all_its_entries(generator, tmp_path):
    modes = cg.Modes(4)
    mean = torch.zeros(2 * len(modes), dtype=torch.cdouble)
    law = cg.Gaussian(mean, random_matrix(modes, 2, (), generator))
    axis = 3.0 + torch.arange(10).numpy() * (2 * math.pi / 10)
    frame = Frame(1.0, 2.0, 0.0, axis, axis, None, None)
    for view in (FieldView(modes, 2), PhysicalView(modes, frame, [0.0, 0.0], (0, 0))):
        close(view.deviation(law), view.deviation(cg.Gaussian(mean, law.covariance)), 1e-9)
    cg.save(law, tmp_path / "law.npz")
    close(cg.load(tmp_path / "law.npz").covariance, law.covariance, 1e-12)


@pytest.fixture(scope="module")
def own_data(small_flow):
    return linear_twin(small_flow[3], 24, 600, torch.Generator().manual_seed(3))


def in_the_tenths(laws, truth, positions, modes):
    """Spread over error, by `marginal`, where the tracers are fewest and where they are most."""
    axis = torch.arange(16) * (2 * math.pi / 16) - math.pi
    weights = modes.point_weights(axis.repeat(16), axis.repeat_interleave(16), 0, 2)
    sums = torch.zeros(2, 2)
    for law, state, places in zip(laws, truth, positions, strict=True):
        marginal = law.marginal(weights)
        squares = torch.stack([marginal.variance, (marginal.mean - (weights @ state).real) ** 2])
        tenths = squares[:, tracer_count(places, 16, 0.8).flatten().argsort()].tensor_split(10, -1)
        sums += torch.stack([tenths[0].sum(-1), tenths[-1].sum(-1)], -1)
    return (sums[0] / sums[1]).sqrt()


@pytest.mark.parametrize("kind", ["filter", "smoother", "multi_step"])
def test_the_spread_is_as_right_in_the_gaps_as_in_the_crowds(
    small_flow, own_data, kind, monkeypatch
):
    model, prior, observations, truth = own_data
    monkeypatch.setattr(model.network, "evenly_spread", lambda *_: True)
    method = cg.OneStepCGDA(model)
    if kind == "multi_step":
        method = cg.MultiStepCGDA(method, small_flow[3].nonlinear_models(small_flow[0]), members=2)
    run = method.smooth if kind == "smoother" else method.run

    def scored():
        posterior = run(observations, prior, every=10)
        laws = [posterior.at(n) for n in range(5, len(posterior))]
        ratios = in_the_tenths(laws, truth[50::10], observations.values[50::10], model.modes)
        return posterior, ratios

    local, (gaps, crowds) = scored()
    monkeypatch.setattr(model, "error_map", EvenSpread())
    even, (even_gaps, even_crowds) = scored()
    assert even_crowds / even_gaps > 1.2
    assert 0.85 < crowds / gaps < 1.15
    assert torch.equal(local.mean, even.mean) and torch.equal(local.variance, even.variance)


def test_a_real_flow_has_a_narrower_top_layer_only_where_it_is_observed(own_data, monkeypatch):
    model, prior, observations, _ = own_data
    method = cg.OneStepCGDA(model, covariance=cg.PerModeCovariance(4))
    blind = cg.Observations([0.0, 1.0, 2.0], observations.values[:3] * torch.nan)
    plain = [method.run(record, prior).variance[-1] for record in (observations[:30], blind)]
    monkeypatch.setattr(model, "error_map", SmoothFlowSpread())
    seen, unseen = (method.run(record, prior) for record in (observations[:30], blind))
    top, lower = (seen.variance[-1] / plain[0]).chunk(2)
    assert 0 < top.min() <= top.max() < 1
    close(lower, torch.ones_like(lower), 1e-6)
    close(unseen.variance[-1].sum() / plain[1].sum(), 1.0, 0.02)
    spread = FieldView(model.modes, 2).deviation(unseen.at(-1))[0]
    close(spread.max(), spread.min(), 1e-5)


@pytest.mark.parametrize("name", ["one_step", "multi_step"])
def test_the_default_map_has_structure_and_the_published_one_has_none(name):
    twin, view = cg.simulate_twin(steps=20), FieldView(cg.Modes(16), 2)

    def contrast(**keys):
        method = twin.filter(name, members=2, **keys)
        law = method.run(twin.observations, twin.calibration.climatology()).at(-1)
        spread = view.deviation(law)[0]
        corner = law.marginal(twin.modes.point_weights(-math.pi, -math.pi, 0, 2))
        close(corner.variance.sqrt()[0], spread[0, 0], 1e-4)
        return spread.max() / spread.min()

    assert contrast() > 1.5
    close(contrast(published=True), 1.0, 1e-4)


def test_a_stored_configuration_keeps_the_even_spread(command, no_pictures):
    words = ("filter=one_step", "numerics.first.covariance=per_mode")
    assert command(*words, "out=new")[0] == 0
    lines = Path("new/config.yaml").read_text().splitlines(keepends=True)
    Path("old").mkdir()
    Path("old/config.yaml").write_text("".join(x for x in lines if "local_spread" not in x))
    assert command("resume=old", small=False)[0] == 0
    new, old = (xr.load_dataset(f"{run}/posterior.nc").isel(time=-1) for run in ("new", "old"))
    assert np.ptp(old.psi_std[0].values) < 1e-5 < np.ptp(new.psi_std[0].values)
    assert np.array_equal(old.psi_mean, new.psi_mean)
