"""The bottom and the scalars, recovered from records that the Runge-Kutta solver made."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from helpers import close, metrics, scatter

import cgfilter as cg
from cgfilter.flows.tracers import TracerSolver
from cgfilter.qg.topography.innovations import CandidateFilter

DT, TRACERS = 0.004, cg.Tracers(0.1, "physical", 1.0)
TRUTH = cg.QGFlow(
    hyperviscosity=1e-5, topography=lambda x, y: 30 * x.sin() - 40 * y.cos() + 20 * y.sin()
)
COEFFICIENTS = torch.tensor([-20 - 10j, -15j])  # of (0, 1) and (1, 0), by hand
FLAT = cg.QGFlow(hyperviscosity=1e-5)


@pytest.fixture(scope="module")
def twin(small_flow):
    """A calibration made over another bottom; and this one's top layer and tracers."""
    _, modes, start, calibration = small_flow
    generator = torch.Generator().manual_seed(0)
    solver, psi = cg.QGSolver(TRUTH, modes, DT), [start[-1]]
    mover, positions = TracerSolver(TRACERS, modes, DT, start), [scatter(64, generator)]
    for _ in range(500):
        psi.append(solver.step(psi[-1]))
        positions.append(mover.step(positions[-1], psi[-2][0], psi[-1][0], generator))
    times = DT * torch.arange(len(psi), dtype=torch.float64)
    top, tracks = torch.stack(psi)[:, 0], torch.stack(positions)
    return calibration, cg.Observations(times, top), cg.Observations(times, tracks)


def test_the_top_layer_of_a_resolved_flow_gives_every_unknown(twin):
    calibration, top, _ = twin
    guess = cg.QGFlow(beta=27, drag=7, hyperviscosity=1e-5)
    found = cg.estimate_parameters(guess, calibration, top, radius=1, scalars=["drag", "beta"])
    close(found.topography.mean, COEFFICIENTS, 0.03)
    assert (found.flow.beta, found.flow.drag) == pytest.approx((22, 9), rel=0.03)


def test_tracers_with_gaps_give_the_bottom_within_its_errors(twin):
    calibration, _, tracks = twin
    values = tracks.values.clone()
    values[200:300, :20] = torch.nan
    found = cg.estimate_parameters(
        FLAT, calibration, cg.Observations(tracks.times, values), tracers=TRACERS, radius=1
    )
    error = (found.topography.mean - COEFFICIENTS).abs().square().mean().sqrt()
    spread = found.topography.variance.mean().sqrt()
    assert found.converged
    assert error < 0.2 * COEFFICIENTS.abs().min()
    assert spread / 4 < error < 2.5 * spread


@pytest.mark.parametrize("tracers", [None, TRACERS])
def test_the_mark_of_a_bottom_on_the_calibration_is_not_used(twin, tracers):
    calibration, top, tracks = twin
    record, damping = (tracks if tracers else top)[:10], torch.zeros(2, len(calibration.modes), 2)
    marked = replace(calibration, mean=calibration.mean + 1, closure=calibration.closure + 1)
    methods = (
        CandidateFilter([FLAT, TRUTH], damping, c, tracers, None) for c in (calibration, marked)
    )
    plain, other = (m.products(m.at_rest(record), record[1:])[1] for m in methods)
    assert torch.equal(plain, other)


def test_each_candidate_is_the_nonlinear_filter_of_its_own_flow(twin):
    calibration, _, tracks = twin
    calibration, record = replace(calibration, mean=0 * calibration.mean), tracks[:30]
    flows = [TRUTH, cg.QGFlow(beta=40, drag=2)]
    singles = [cg.NonlinearFilter(calibration.linear_model(TRACERS), flow) for flow in flows]
    damping = -singles[0].errors.closure.diagonal(dim1=-2, dim2=-1).real.expand(2, -1, -1)
    batch = CandidateFilter(flows, damping, calibration, TRACERS, None)
    means = batch.products(batch.at_rest(record), record[1:])[0].belief.mean
    for mean, single in zip(means, singles, strict=True):
        close(mean, single.run(record, calibration.climatology()).mean[-1], 1e-4)


@pytest.mark.parametrize(
    ("length", "options", "expected"),
    [
        (100, {"tracers": TRACERS}, "at least 200 steps"),
        (300, {}, "Pass tracers or gauges"),
        (300, {"tracers": TRACERS, "radius": 6}, "at most 5"),
        (300, {"tracers": TRACERS, "radius": 0}, "Nothing is unknown"),
        (300, {"tracers": TRACERS, "scalars": "beta"}, "list each name once"),
        (300, {"tracers": TRACERS, "scalars": ["shear"]}, "beta, drag"),
    ],
)
def test_bad_input_names_its_fix(twin, length, options, expected):
    calibration, _, tracks = twin
    with pytest.raises(cg.InputError, match=expected):
        cg.estimate_parameters(FLAT, calibration, tracks[:length], **options)


def test_the_command_scores_the_maps_that_it_writes(command, tmp_path):
    words = ["experiment=topography", "experiment.quick=true", "experiment.radius=1", "out=run"]
    words += ["observations.kind=upper_layer", "flow.topography=[{kx:1,ky:0,sin:60}]", "steps=200"]
    short = ["simulation.spin_up=1", "calibration.duration=1", "radius=5"]
    code, messages = command(*words, "experiment.passes=1", *short, small=False)
    assert code == 0, messages
    scores, fields = metrics("run"), xr.load_dataset("run/topography.nc")
    assert float(abs(fields.h_truth - 60 * np.sin(fields.x)).max()) < 1e-9
    correlation = float(xr.corr(fields.h_mean, fields.h_truth))
    assert scores["pattern_correlation"] == pytest.approx(correlation)
    assert correlation > 0.9
    assert scores["parameters"]["beta"]["first_guess"] == 27.5
    assert "figures/topography.png" in (tmp_path / "run/report.html").read_text()


@pytest.mark.parametrize("word", ["steps=50", "experiment.radius=20", "observations.holdout=4"])
def test_the_command_refuses_before_it_simulates(command, word):
    code, messages = command("experiment=topography", word, small=False)
    assert (code, "Simulating" in messages) == (1, False)
    assert word.split("=")[0].split(".")[-1] in messages
