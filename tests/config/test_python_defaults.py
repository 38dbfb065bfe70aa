"""Python and the command have the same defaults, but for those that the manual lists."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest
from helpers import paper_flow
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import cgfilter as cg
from cgfilter.cli.jobs import store_defaults
from cgfilter.config.folder import CONF, options
from cgfilter.experiments import pipeline

MANUAL = Path(__file__).parents[2] / "docs" / "configuration.md"
MULTI_STEP = {name: f"filter.{name}" for name in ("members", "smooth", "lag", "published")}
TRACERS = {name: f"tracers.{name}" for name in ("noise", "every", "position_error")}
FLOW = ("beta", "kd", "shear", "drag", "hyperviscosity", "topography", "depths")

KEYS = {
    "simulate_twin": {name: name for name in ("steps", "radius", "dt", "seed")}
    | {name: f"simulation.{name}" for name in ("resolution", "spin_up")}
    | {name: f"calibration.{name}" for name in ("duration", "filter_steps")}
    | {"count": "tracers.count", **TRACERS},
    "QGFlow": {name: f"flow.{name}" for name in FLOW},
    "Tracers": {"long_legs": "tracers.long_legs", **TRACERS},
    "Gauges": {name: f"gauges.{name}" for name in ("quantity", "noise", "missing")},
    "Calibration.fit": {"method": "calibration.method"},
    "Calibration.linear_model": {"correlated_noise": "model.correlated_noise"},
    "Calibration.nonlinear_models": {"closure": "model.closure"},
    "Twin.filter": {"name": "filter.name", "numerics": "numerics.name"},
    "OneStepCGDA": {"numerics": "numerics.name", "lag": "filter.lag"},
    "MultiStepCGDA": MULTI_STEP,
    "ConstantCovarianceCGDA": MULTI_STEP,
    "EnsembleFilter": {name: f"filter.{name}" for name in ("localisation", "lag", "adaptive")}
    | {"size": "filter.ensemble"},
    "ParticleCGDA": {"particles": "filter.particles", "step": "filter.step"},
}
"""The key of the command that each argument stands for."""
MEASURED = {"OneStepCGDA(inflation=)", "Tracers(mean_flow=)"}
"""The command works these out from the flow."""


def configured(*words):
    store_defaults()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", words)


def default(call, argument):
    value = inspect.signature(attrgetter(call)(cg)).parameters[argument].default
    return list(value) if isinstance(value, tuple) else value


def test_the_manual_lists_every_default_that_differs():
    usual, particle = configured(), configured("filter=particle")
    differing = {
        f"{call}({argument}=)"
        for call, keys in KEYS.items()
        for argument, key in keys.items()
        if default(call, argument)
        != OmegaConf.select(particle if call == "ParticleCGDA" else usual, key, default="absent")
    }
    listed = set(re.findall(r"^\| `([\w.]+\(\w+=\))` \|", MANUAL.read_text("utf-8"), re.MULTILINE))
    assert listed == differing | MEASURED


@pytest.mark.parametrize("name", sorted(set(options("model")) - {"qg"}))
def test_a_shipped_model_has_the_defaults_of_its_class(name):
    section = OmegaConf.to_container(configured(f"model={name}").model)
    cls = section.pop("_target_").removeprefix("cgfilter.")
    section.pop("start", None)
    assert section == {argument: default(cls, argument) for argument in section}


def settings_of(method):
    """Its class and its plain attributes, with those of its first step."""
    plain = (bool, int, float, str, type(None))
    found = {name: value for name, value in vars(method).items() if isinstance(value, plain)}
    return type(method), found, settings_of(method.first) if hasattr(method, "first") else None


@pytest.mark.parametrize("name", sorted(options("filter")))
def test_a_twin_builds_the_filter_that_the_command_does(name, command, monkeypatch):
    build, built = pipeline.build_filter, []

    def recording(*arguments):
        built.append(build(*arguments))
        raise KeyboardInterrupt

    monkeypatch.setattr(pipeline, "build_filter", recording)
    command(f"filter={name}", "filter.tune=false", "radius=3", "steps=4", "out=run")
    grid = {"dt": 0.004, "resolution": 24, "spin_up": 2, "duration": 4, "filter_steps": 100}
    twin = cg.simulate_twin(paper_flow(hyperviscosity=1e-8), steps=4, radius=3, count=48, **grid)
    assert settings_of(twin.filter(name, tune=False)) == settings_of(built[0])


@pytest.mark.parametrize(("words", "is_long"), [([], True), (["tracers.long_legs=false"], False)])
def test_long_legs_have_a_key_of_their_own(words, is_long, command, monkeypatch):
    tracers = []

    def recording(options, numerics, problem):
        tracers.append(problem.model.tracers)
        raise KeyboardInterrupt

    monkeypatch.setattr(pipeline, "build_filter", recording)
    command("tracers.every=2", *words, "radius=3", "steps=4", "out=run")
    assert tracers[0].all_legs_long is is_long
