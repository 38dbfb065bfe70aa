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
from cgfilter.qg.topography.uncertainty import SearchResult, corrected, jackknife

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


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_the_jackknife_gives_the_variance_of_a_mean_of_correlated_blocks(correlation, generator):
    places = torch.arange(16.0, dtype=torch.float64)
    covariance = correlation ** (places[:, None] - places).abs()
    noise = torch.randn(16, 1000, generator=generator, dtype=torch.float64)
    blocks = torch.linalg.cholesky(covariance) @ noise
    variances = jackknife((blocks.sum(0) - blocks) / 15).diagonal()
    assert variances.mean() / covariance.mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("bias", "spread"), [(0, 1), (0, 2), (2, 1), (20, 2)])
def test_replicas_make_a_biased_and_overconfident_estimator_honest(bias, spread, generator):
    noise, eye = torch.randn(4, 1000, generator=generator), torch.eye(1000)
    errors = bias * noise[0] + spread * noise[1:]
    replicas = [SearchResult(errors[0] + error, eye) for error in errors[1:]]
    point, covariance = corrected(SearchResult(errors[0], eye), replicas, [slice(1000)])
    assert point.square().mean() / covariance.diagonal().mean() == pytest.approx(1, abs=0.15)
    assert point.square().mean() < (1.6 if bias else 1.1) * spread**2


def test_a_replica_that_errs_as_the_record_did_takes_the_bias_away(twin):
    calibration, top, _ = twin
    times, asked = top.times[:201], []

    def exaggerated(flow):
        """A world whose beta is always 3 more than the estimator's model has it."""
        asked.append(flow.beta)
        solver = cg.QGSolver(flow.replace(beta=flow.beta + 3), calibration.modes, DT)
        generator = torch.Generator().manual_seed(len(asked))
        psi = [calibration.climatology().sample(1, generator).view(2, -1)]
        for _ in range(200):
            psi.append(solver.step(psi[-1]))
        return cg.Observations(times, torch.stack(psi)[:, 0])

    def unstable(flow):
        raise cg.NumericalError("It blew up.")

    record = exaggerated(TRUTH)
    replicas = [exaggerated, unstable, exaggerated]
    found = cg.estimate_parameters(
        TRUTH, calibration, record, radius=0, scalars=["beta"], replicas=replicas
    )
    assert (found.replicas, asked[1]) == (2, pytest.approx(25, abs=0.7))
    assert found.flow.beta == pytest.approx(22, abs=0.7)


def test_a_stopped_search_goes_on_to_the_same_result(twin, tmp_path, monkeypatch):
    calibration, _, tracks = twin
    products, done, stops = CandidateFilter.products, [], []

    def counted(*arguments):
        if len(done) in stops:
            stops.remove(len(done))
            raise KeyboardInterrupt
        done.append(None)
        return products(*arguments)

    def estimate(record=tracks[:201], **options):
        options = {"tracers": TRACERS, "radius": 1, "passes": 1, **options}
        return cg.estimate_parameters(FLAT, calibration, record, **options).topography

    monkeypatch.setattr(CandidateFilter, "products", counted)
    whole, stretches = estimate(), len(done)
    done.clear()
    stops += [1, 2, stretches - 20, stretches - 7]  # in the approach, at its end, and in a pass
    stored = {"checkpoint": tmp_path / "search.npz", "checkpoint_seconds": 0}
    while stops:
        with pytest.raises(KeyboardInterrupt):
            estimate(**stored)
    resumed = estimate(**stored)
    assert len(done) == stretches
    assert torch.equal(resumed.mean, whole.mean)
    assert torch.equal(resumed.covariance, whole.covariance)
    with pytest.raises(cg.InputError, match="observations have changed"):
        estimate(tracks[1:202], **stored)
    with pytest.raises(cg.InputError, match="unknowns have changed"):
        estimate(radius=2, **stored)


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
        (300, {"tracers": TRACERS, "replicas": 2}, "list of functions"),
        (300, {"tracers": TRACERS, "checkpoint": "absent/search.npz"}, "no folder absent"),
    ],
)
def test_bad_input_names_its_fix(twin, length, options, expected):
    calibration, _, tracks = twin
    with pytest.raises(cg.InputError, match=expected):
        cg.estimate_parameters(FLAT, calibration, tracks[:length], **options)


def test_the_command_resumes_and_scores_the_maps_that_it_writes(command, tmp_path, monkeypatch):
    words = ["experiment=topography", "experiment.quick=true", "experiment.radius=1", "out=run"]
    words += ["observations.kind=upper_layer", "flow.topography=[{kx:1,ky:0,sin:60}]", "steps=200"]
    short = ["simulation.spin_up=1", "calibration.duration=1", "radius=5"]
    products, done = CandidateFilter.products, []

    def stopping(*arguments):
        if len(list(tmp_path.glob("run/replicas/state*"))) == 2 and "stop" not in done:
            done.append("stop")
            raise KeyboardInterrupt
        done.append("stretch")
        return products(*arguments)

    monkeypatch.setattr(CandidateFilter, "products", stopping)
    assert "resume=run" in command(*words, *short, "checkpoint_seconds=0", small=False)[1]
    step = cg.QGSolver.step  # as on another processor, where no simulation comes out the same
    monkeypatch.setattr(cg.QGSolver, "step", lambda self, psi: step(self, psi) * 1.000001)
    code, messages = command("resume=run", "cache=empty", small=False)
    assert code == 0, messages
    assert done[done.index("stop") + 1 :] == 20 * ["stretch"]  # the pass over the last replica
    assert not [*tmp_path.glob("run/replicas"), *tmp_path.glob("run/checkpoint*")]
    scores, fields = metrics("run"), xr.load_dataset("run/topography.nc")
    assert float(abs(fields.h_truth - 60 * np.sin(fields.x)).max()) < 1e-9
    correlation = float(xr.corr(fields.h_mean, fields.h_truth))
    assert scores["pattern_correlation"] == pytest.approx(correlation)
    assert correlation > 0.9
    assert scores["replicas"] == 2
    assert scores["parameters"]["beta"]["first_guess"] == 27.5
    assert "figures/topography.png" in (tmp_path / "run/report.html").read_text()


@pytest.mark.parametrize("word", ["steps=50", "experiment.radius=20", "observations.holdout=4"])
def test_the_command_refuses_before_it_simulates(command, word):
    code, messages = command("experiment=topography", word, small=False)
    assert (code, "Simulating" in messages) == (1, False)
    assert word.split("=")[0].split(".")[-1] in messages
