"""Steps on the meta device. It holds no values, so a step fails there if it makes a tensor on the
wrong device, or waits for a value as a GPU would have to."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import close, linear_twin, paper_flow, scatter
from on_second_device import CASES

import cgfilter as cg
from cgfilter.core.filter_state import state_after
from cgfilter.core.kalman.backward import Tape, walk_back
from cgfilter.core.observations import Step
from cgfilter.core.storable import from_tree, to_tree
from cgfilter.flows.tracers import TracerSolver

FORMS = [cg.DenseCovariance(), cg.DenseCovariance(3, "per_mode"), cg.PerModeCovariance(3)]


def on_meta(tree):
    if isinstance(tree, dict):
        return {key: on_meta(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [on_meta(item) for item in tree]
    return tree.to("meta") if isinstance(tree, torch.Tensor) else tree


@pytest.mark.parametrize("form", FORMS, ids=repr)
@pytest.mark.parametrize("kind", ["tracers", "gaps", "nonlinear", "upper layer"])
def test_filtering_and_sampling_stay_on_the_device(small_flow, generator, form, kind, monkeypatch):
    flow, modes, psi, calibration = small_flow
    model, prior, u1 = calibration.linear_model(), calibration.climatology(), scatter(7, generator)
    if kind in ("nonlinear", "upper layer"):
        nonlinear = calibration.nonlinear_models(flow, closure=True)[0]
        model = nonlinear if kind == "nonlinear" else cg.UpperLayerLSM(model)
        prior, u1 = cg.Gaussian.diagonal(psi[0, 1], 0.01), psi[0, 0]
    method = cg.OneStepCGDA(model, covariance=form, inflation=2)
    state = from_tree(on_meta(to_tree(method.start(0, u1, prior))))
    monkeypatch.setattr(method, "verify", lambda *_: None)  # the one look, once for many steps
    steps = [Step(n, n + 1, 0.01, u1.to("meta"), u1.to("meta"), kind != "gaps") for n in range(5)]
    results = list(walk_back(Tape(method, state, steps), smooth=True, count=2))
    assert all(estimate.variance.is_meta and paths.is_meta for estimate, paths in results)
    assert results[-1][1].shape == (2, (1 if u1.is_complex() else 2) * len(modes))


@pytest.mark.parametrize("kind", ["nonlinear", "ensemble", "forward"])
def test_the_online_filters_stay_on_the_device(small_flow, generator, kind):
    flow, _, _, calibration = small_flow
    linear, lower = calibration.linear_model(), calibration.nonlinear_models(flow)
    method = {
        "nonlinear": cg.NonlinearFilter(linear, flow),
        "ensemble": cg.EnsembleFilter(linear, flow, size=4),
        "forward": cg.MultiStepCGDA(cg.OneStepCGDA(linear), lower, members=2, lag=0),
    }[kind]
    u1, estimates = scatter(60, generator), []
    state = from_tree(on_meta(to_tree(method.start(0, u1, calibration.climatology()))))
    for n in range(4):
        step = Step(n, n + 1, 0.01, u1.to("meta"), u1.to("meta"))
        state = state_after(step, method.assimilate(state.belief, step))
        method.settle(state, estimates.append)
    assert [estimate.variance.is_meta for estimate in estimates] == [True] * 4


@pytest.mark.parametrize("modes", [cg.Modes(4), cg.Modes(27, square=True)], ids=repr)
def test_the_solver_stays_on_the_device(modes, generator):
    psi = torch.empty(2, len(modes), dtype=torch.complex64, device="meta")
    positions = torch.empty(6, device="meta")
    assert cg.QGSolver(paper_flow(), modes, 0.01).step(psi).is_meta
    assert (
        TracerSolver(cg.Tracers(), modes, 0.01, psi)
        .step(positions, psi[0], psi[0], generator)
        .is_meta
    )


@pytest.mark.parametrize("precision", [torch.float32, torch.float64])
def test_results_follow_their_tensors_and_not_the_default_device(
    small_flow, generator, device, precision
):
    flow, _, _, calibration = small_flow
    observations = linear_twin(calibration, 40, 12, generator)[2]
    observations = cg.Observations(observations.times, observations.values.to(device, precision))
    calibration = calibration.to(device, precision)

    def run():
        first = cg.OneStepCGDA(calibration.linear_model())
        method = cg.MultiStepCGDA(first, calibration.nonlinear_models(flow), members=2)
        return method.run(observations, calibration.climatology())

    with torch.device("meta"):  # a tensor made without a device would land here
        posterior = run()
    assert (posterior.mean.device.type, posterior.variance.dtype) == (device.type, precision)
    close(posterior.mean, run().mean, 1e-6)


def test_the_library_leaves_the_number_of_threads_alone(small_flow, generator, monkeypatch):
    changes = []
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    monkeypatch.setattr(torch, "set_num_threads", changes.append)
    model, prior, observations, _ = linear_twin(small_flow[3], 60, 2, generator)
    cg.OneStepCGDA(model).run(observations, prior)
    cg.QGSolver(*small_flow[:2], 0.004).step(small_flow[2][0])
    cg.simulate_twin(steps=5).filter("one_step")
    assert changes == []


def test_every_public_filter_runs_on_a_stand_in_for_cuda(shared, small_flow, tmp_path):
    cg.save(small_flow[3], tmp_path / "calibration.npz")
    script = Path(__file__).with_name("on_second_device.py")
    command = [sys.executable, script, shared("second_device.py").parent, tmp_path]
    lines = subprocess.check_output(command, text=True).splitlines()
    assert dict(map(json.loads, lines)) == dict.fromkeys(CASES)
