"""The cached true flow, and the statistics of the standard ones."""

import pytest
import torch
from helpers import half_plane, paper_flow
from hydra import compose, initialize_config_dir

import cgfilter as cg
from cgfilter.cli.jobs import plain, store_defaults
from cgfilter.config.folder import CONF
from cgfilter.experiments.problems.calibrate import build_truth, calibrate, calibration_key
from cgfilter.experiments.runner import check
from cgfilter.io.store.cache import Cache
from cgfilter.qg.truth import Simulation, Truth


def settings_for(*overrides):
    store_defaults()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return check(plain(compose("config", list(overrides))))


def simulation(folder, count=4, history="scored"):
    truth = Truth(
        paper_flow(hyperviscosity=1e-6), 12, 0.004, 0.1, Cache(folder), torch.device("cpu")
    )
    return Simulation(truth, history, cg.Modes(3), cg.Tracers(), count)


def test_a_longer_run_continues_a_shorter_one_and_damage_is_rebuilt(tmp_path):
    short = simulation(tmp_path).chunk(0, 100)
    assert simulation(tmp_path).missing_steps(500) == 250
    first, second = simulation(tmp_path, count=9).chunks(500)
    assert torch.equal(short.positions, first.positions[:101, :8])
    assert torch.equal(first.psi[-1], second.psi[0])
    for n, path in enumerate(tmp_path.glob("*.npz")):
        content = path.read_bytes()
        path.write_bytes(content[:200] if n % 2 else content[:-900] + bytes(9) + content[-891:])
    assert torch.equal(simulation(tmp_path, count=9).chunk(250, 500).positions, second.positions)


def test_the_training_history_is_not_the_scored_one(tmp_path):
    scored, training = (simulation(tmp_path, history=h).record(1) for h in ("scored", "training"))
    assert not torch.allclose(scored, training, atol=1e-4)


@pytest.mark.parametrize("flow", ["qg_beta22", "qg_beta111"])
def test_the_standard_flows_are_shipped(flow, tmp_path):
    settings = settings_for(f"flow={flow}", f"cache={tmp_path}")
    truth = build_truth(settings)
    assert (
        truth.cache.find("calibration", calibration_key(settings.calibration, truth, 16))
        is not None
    )
    assert truth.cache.find("state", truth.key("scored")) is not None


def test_the_statistics_at_beta_22_are_the_known_ones():
    settings, modes = settings_for("device=cpu"), cg.Modes(16)
    calibration = calibrate(settings, build_truth(settings))
    variance = 2 * calibration.climatology().variance.view(2, -1).sum(1)
    assert variance.sqrt().tolist() == pytest.approx([0.87, 0.42], rel=0.02)
    total = (variance + modes.mean_square(calibration.mean)).sqrt()
    assert total.tolist() == pytest.approx([0.9, 0.53], rel=0.02)
    means = calibration.mean[:, modes.index([1, 0], [0, 2])].flatten().tolist()
    assert means == pytest.approx([0.01 + 0.05j, -0.055, 0.015 - 0.12j, 0.084], abs=0.011)


def test_the_residual_noise_is_the_authors(reference):
    settings, data = settings_for("device=cpu"), reference("one_step_beta22")
    noise = calibrate(settings, build_truth(settings)).residual_noise[0]
    for ours, name in zip(noise, ("sigma1", "sigma2"), strict=True):
        assert ours.numpy() == pytest.approx(data[name][half_plane(cg.Modes(16), data)], rel=0.1)
