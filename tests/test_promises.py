"""What later releases must keep: the public API, and every stored file in tests/stored."""

import inspect
import re
import shutil
import subprocess
import sys
import tomllib
from operator import attrgetter
from pathlib import Path

import pytest
import torch
import xarray as xr
from helpers import close, metrics
from joint_gaussian import Joint, case

import cgfilter as cg

STORED = Path(__file__).with_name("stored")
# No release could build these from public arguments alone.
ONLY_RETURNED = ("Tracks", "Currents", "FilterState", "ConstantCovariance")


def is_code(default):
    return callable(default) and default is not inspect.Parameter.empty


def signature(function):
    """Its public parameters, with their defaults but without annotations or module paths."""
    shown = [
        p.replace(annotation=p.empty, default=... if is_code(p.default) else p.default)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]
    return str(inspect.Signature(shown))


def parameters(text):
    """Those that may be given by position, and those that only by name, as they are printed."""
    parts = re.split(r", (?![^()]*\))", text[1:-1]) if text != "()" else []
    star = next((n for n, part in enumerate(parts) if part.startswith("*")), len(parts))
    return parts[:star], set(parts[star:]) - {"*"}


def accepts_every_call_of(now, promised):
    (placed, named), (old_placed, old_named) = parameters(now), parameters(promised)
    added = {*placed[len(old_placed) :], *named} - old_named
    return (
        [new if "=" in old else new.partition("=")[0] for new, old in zip(placed, old_placed)]  # noqa: B905
        == old_placed
        and old_named <= {*placed, *named}
        and all("=" in part or part.startswith("*") for part in added)
    )


def test_every_promised_name_and_argument_is_kept():
    """Add lines or optional arguments to api.txt; never take any away."""
    broken = []
    for line in (STORED / "api.txt").read_text().splitlines():
        name, rest = re.fullmatch(r"([\w.]+)(.*)", line).groups()
        value = attrgetter(name)(cg)
        if rest.startswith(" < "):
            kept = set(rest[3:].split(", ")) <= {base.__name__ for base in value.__mro__}
        elif name in ONLY_RETURNED:
            kept = (
                set(re.findall(r"(?<=[( ])\w+", rest)) <= inspect.signature(value).parameters.keys()
            )
        else:
            kept = not rest or accepts_every_call_of(signature(value), rest)
        broken += [line] * (not kept)
    assert broken == []


@pytest.mark.parametrize("now", ["(b, a=1)", "(a, b=2)", "(a, b=1, *, c)", "(a, *, b=1)"])
def test_a_changed_signature_is_noticed(now):
    assert accepts_every_call_of("(a, b=1, c=2, *, d=3)", "(a, b=1)")
    assert not accepts_every_call_of(now, "(a, b=1)")


def test_the_api_loads_neither_hydra_nor_matplotlib():
    code = "import sys; from cgfilter import *; print({'hydra', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_wheel_lists_every_package():
    root = Path(__file__).parents[1]
    listed = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(root) for path in (root / "cgfilter").rglob("*.py")}
    assert {".".join(folder.parts) for folder in folders} == set(listed) - {"cgfilter.conf"}


def stored(name, version=1):
    return cg.load(STORED / f"format_{version}" / f"{name}.npz")


def methods(calibration, tuning, covariance):
    """Each kind of filter state is that of one of these, after five of `observations`."""
    flow, linear = cg.QGFlow(), calibration.linear_model()
    first, lower = cg.OneStepCGDA(linear), calibration.nonlinear_models(flow)
    return {
        "one_step": first,
        "euler": cg.OneStepCGDA(linear, numerics="euler", inflation=100),
        "multi_step": cg.MultiStepCGDA(first, lower, members=2, covariance=cg.SharedCovariance()),
        "forward": cg.ConstantCovarianceCGDA(first, lower, members=2, covariance=covariance, lag=0),
        "extended": cg.TunedFilter(cg.ExtendedFilter(linear, flow, size=4), tuning),
        "nonlinear": cg.NonlinearFilter(linear, flow),
        "ensemble": cg.EnsembleFilter(linear, flow, size=4, lag=0.01),
        "particle": cg.ParticleCGDA(linear, particles=3),
    }


def observations():
    times = torch.arange(8, dtype=torch.float64) / 256
    return cg.Observations(times, torch.arange(6) - 2.5 + times[:, None].float())


@pytest.mark.parametrize(
    ("version", "kind"),
    [(path.parent.name[7:], path.stem[6:]) for path in sorted(STORED.glob("format_[12]/state_*"))],
)
def test_a_stored_stream_goes_on_to_its_stored_result(version, kind):
    parts = (stored(name, version) for name in ("calibration", "tuning", "constant_covariance"))
    method, estimates = methods(*parts)[kind], []
    state = method.feed(stored(f"state_{kind}", version), observations()[5:], estimates.append)
    method.finish(state, estimates.append)
    with xr.open_dataset(STORED / f"format_{version}" / "expected.nc") as expected:
        close(torch.view_as_real(estimates[-1].mean).double(), expected[kind].values, 1e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_calibration_from_tracks_opens(version):
    found = stored("ocean_calibration", version).parameters()
    with xr.open_dataset(STORED / f"format_{version}" / "expected.nc") as expected:
        assert found["eddy_speed"] == pytest.approx(expected.eddy_speed)


def test_an_exact_filter_stored_in_a_gap_still_bridges_it():
    model, record, prior = case(torch.float64, "shared", gaps=True)
    estimates = []
    cg.OneStepCGDA(model).feed(stored("in_a_gap", 2), record[4:], estimates.append)
    close(estimates[-1].mean, Joint(model, record, prior).given(7, 7)[0], 1e-9)


def test_a_subclass_with_the_released_hooks_still_runs():
    class Mine(cg.OneStepCGDA):
        def initialise(self, time, observation, prior, generator):
            return super().initialise(time, observation, prior, generator)

    model, record, prior = case(torch.float64, "diagonal")
    expected = cg.OneStepCGDA(model).run(record, prior).mean
    close(Mine(model).run(record, prior).mean, expected, 1e-12)


def test_a_stopped_run_of_format_1_is_resumed_and_a_finished_one_gathered(command):
    shutil.copytree(STORED / "format_1" / "sweep", "sweep")
    assert command("resume=sweep/1", small=False)[0] == 0
    assert metrics("sweep/1")["rmse"] == pytest.approx(metrics("sweep/0")["rmse"], rel=1e-3)
    assert command("experiment=gather", "experiment.path=sweep", "out=all", small=False)[0] == 0
    assert Path("all/table.csv").read_text().count("done") == 2
    with xr.open_dataset("sweep/0/posterior.nc") as posterior:
        assert (posterior.format, posterior.state_mean.shape) == (1, (61, 1))
