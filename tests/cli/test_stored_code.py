"""A stored folder runs none of its owner's code. The code here only leaves a mark."""

import json
import sys
from pathlib import Path

import pytest
import yaml

RELEASED = Path(__file__).parents[1] / "stored" / "format_1" / "sweep" / "0"
MODULE = """\
import pathlib, cgfilter
pathlib.Path({mark!r}).touch()
class Model(cgfilter.Dyad): ...
"""
QUICK = ("model=dyad", "steps=30", "simulation.spin_up=0.1", "calibration.filter_steps=40")
CALLBACK = {"callbacks": {"mine": {"_target_": "visitor.Model"}}}
EITHER_WAY = [["resume={}"], ["--config-path", "{}"], ["--config-path", "{}", "-m"]]

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture(autouse=True)
def mark(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", ["", *sys.path])  # as under python -m
    yield tmp_path / "imported"
    for name in ("visitor", "theirs"):
        sys.modules.pop(name, None)


def stored_run(mark, **changes):
    config = yaml.safe_load((RELEASED / "config.yaml").read_text())
    for key, value in changes.items():
        config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
    Path("theirs").mkdir()
    Path("theirs/config.yaml").write_text(yaml.safe_dump(config))
    Path("theirs/visitor.py").write_text(MODULE.format(mark=str(mark)))
    return Path("theirs").absolute()


def stored_sweep(mark, flags, words, origin="."):
    Path("theirs").mkdir(exist_ok=True)
    Path("theirs/visitor.py").write_text(MODULE.format(mark=str(mark)))
    overrides = [word.split("=", 1) for word in (*QUICK, *words)]
    command = {
        "flags": ["-m", *flags],
        "overrides": overrides,
        "from": str(Path(origin).absolute()),
    }
    Path("theirs/sweep.json").write_text(json.dumps({"format": 1, **command}))


@pytest.mark.parametrize("words", EITHER_WAY)
@pytest.mark.parametrize(("place", "module"), [("theirs", "visitor"), (".", "theirs.visitor")])
def test_a_class_is_named_and_not_taken_from_the_folder(
    command, monkeypatch, mark, words, place, module
):
    folder = stored_run(mark, model={"_target_": f"{module}.Model"})
    monkeypatch.chdir(place)
    code, messages = command(*(word.format(folder) for word in words), small=False)
    assert (code, mark.exists()) == (1, False)
    assert f"outside code: '{module}.Model'" in messages
    assert "no code is taken from a stored folder" in messages


def test_every_outside_class_is_named(command, mark):
    model = {"lower": [{"_target_": "a.Lower"}], "truth": {"_target_": "cgfilter.cli.B"}}
    instruments = {"mine": {"_target_": "d.Gauge"}}
    stored_run(
        mark,
        model=model,
        filter={"_target_": "c.Filter", "first": "e.First"},
        instruments=instruments,
    )
    messages = command("resume=theirs", small=False)[1]
    assert (
        "code: 'a.Lower', 'c.Filter', 'cgfilter.cli.B', 'd.Gauge', 'e.First'."
        in messages.splitlines()[0]
    )


@pytest.mark.parametrize("words", EITHER_WAY)
@pytest.mark.parametrize(
    "changes",
    [
        {"hydra": CALLBACK},
        {"hydra": {"searchpath": ["pkg://visitor"]}},
        {"hydra": {"launcher": {"_target_": "visitor.Model"}}},
        {"model": {"coupling": "${oc.decode:'1'}"}},
    ],
)
def test_a_stored_config_that_names_code_is_refused(command, mark, words, changes):
    folder = stored_run(mark, **changes)
    code, messages = command(*(word.format(folder) for word in words), small=False)
    assert (code, "names code to run" in messages, mark.exists()) == (1, True, False)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], ["+hydra.callbacks.mine._target_=visitor.Model"]),
        ([], ["hydra.searchpath=[pkg://visitor]"]),
        ([], ["+hydra.job.env_set.PYTHONPATH=theirs"]),
        ([], ["seed=${oc.decode:'1'}"]),
        ([], [r"seed=$\{oc.decode\:1\}"]),
        (["--config-path", "pkg://visitor"], []),
        (["--experimental-rerun=theirs/config.pickle"], []),
        (["--config-dir", "theirs"], []),
        (["--config-dir", "beside"], ["+site=plain,callback"]),
        (["--config-dir", "beside"], ["+site=resolver"]),
        (["--config-dir", "beside"], ["+site=params"]),
    ],
)
def test_a_stored_sweep_that_names_code_is_refused(command, mark, flags, words):
    Path("beside/site").mkdir(parents=True)
    for name, config in {
        "plain": {"seed": 1},
        "callback": {"hydra": CALLBACK},
        "resolver": {"seed": "${oc.decode:'1'}"},
        "params": {"hydra": {"sweeper": {"params": {"+site": "callback"}, "_target_": "a.B"}}},
    }.items():
        Path(f"beside/site/{name}.yaml").write_text(
            f"# @package _global_\n{yaml.safe_dump(config)}"
        )
    stored_sweep(mark, flags, words)
    code, messages = command("resume=theirs", small=False)
    assert (code, "names code to run" in messages, mark.exists()) == (1, True, False)


def test_a_sweep_does_not_start_from_inside_itself(command, monkeypatch, mark):
    stored_sweep(mark, [], ["model._target_=visitor.Model"], origin="theirs")
    code, messages = command("resume=theirs", small=False)
    assert (code, "outside code: 'visitor.Model'" in messages) == (1, True)
    monkeypatch.chdir("theirs")
    assert (command("resume=0", small=False)[0], mark.exists()) == (1, False)


@pytest.mark.parametrize(("flags", "job"), [([], "own"), (["-m"], "own/0")])
def test_ones_own_model_is_resumed(command, mark, flags, job):
    Path("visitor.py").write_text(MODULE.format(mark=str(mark)))
    words = [*flags, *QUICK, "filter=one_step", "model._target_=visitor.Model"]
    assert command(*words, "out=own", small=False)[0] == 0
    for again in ([], words):
        Path(job, "metrics.json").unlink()
        del sys.modules["visitor"]
        code, messages = command(*again, "resume=own", small=False)
        assert (code, "'visitor.Model'" in messages) == (0, True)
        assert Path(job, "metrics.json").exists()


def test_a_resolver_that_is_typed_again_is_asked_for(command):
    words = ["-m", *QUICK, "filter=one_step", "seed=${oc.select:steps}"]
    assert command(*words, "out=own", small=False)[0] == 0
    assert command("resume=own", small=False)[0] == 1
    assert command(*words, "resume=own", small=False)[0] == 0
