"""What every study is given, and what it hands back."""

import time
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cgfilter.config.filter import FilterSettings
from cgfilter.config.schema import parse
from cgfilter.config.settings import Settings
from cgfilter.core.errors import InputError, require_count
from cgfilter.core.filter import Filter
from cgfilter.core.storable import Tree
from cgfilter.evaluation import style
from cgfilter.evaluation.report import Table
from cgfilter.experiments.methods import build_filter
from cgfilter.experiments.problems.calibrate import build_truth, simulate
from cgfilter.experiments.problems.instruments import build_tracers
from cgfilter.experiments.problems.problem import Problem
from cgfilter.experiments.runner import check, finished, run_experiment
from cgfilter.flows.modes import Modes
from cgfilter.io.console import say
from cgfilter.io.store.checkpoint import set_aside
from cgfilter.qg.truth import CHUNK, Simulation

_QUICK_RADIUS = 8
_QUICK_MEMBERS = 4
_FEWEST_STEPS = 10
_SAME_TRUTH = 1e-4  # a relative difference that is rounding, and shows in no figure


class Method(NamedTuple):
    """One of the paper's methods, and how it is drawn."""

    title: str
    colour: str
    filter: str
    correlated_noise: bool = False


METHODS = {
    "one_step": Method("one-step", style.VERMILION, "one_step"),
    "one_step_correlated": Method("one-step, correlated noise", style.SKY, "one_step", True),
    "multi_step": Method("multi-step", style.BLUE, "multi_step"),
    "constant_covariance": Method("constant covariance", style.PURPLE, "constant_covariance"),
}
COMPARED = ("one_step", "multi_step")
"""The two methods that most figures set side by side."""


@dataclass(frozen=True)
class StudyOptions:
    """The settings under `experiment`; conf/experiment/paper.yaml explains them."""

    name: str
    quick: bool
    betas: list[float]
    sweep_steps: int
    members: list[int]
    tracer_counts: list[int]
    radii: list[int]

    def __post_init__(self) -> None:
        require_count("experiment.sweep_steps", self.sweep_steps, _FEWEST_STEPS)
        for key in ("betas", "members", "tracer_counts", "radii"):
            values = getattr(self, key)
            if not values or len(set(values)) < len(values):
                raise InputError(f"experiment.{key} must list at least one value, each once.")
            for value in values if key != "betas" else ():
                require_count(f"Each of experiment.{key}", value)


@dataclass
class StudyResult:
    """`figures` maps the name of a file to the figure and its caption."""

    metrics: Tree
    figures: dict[str, tuple[Figure, str]] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Run(NamedTuple):
    """A finished twin experiment."""

    folder: Path
    metrics: Tree

    def dataset(self, name: str) -> xr.Dataset:
        """Its "series" or its "posterior"."""
        content = (self.folder / f"{name}.nc").read_bytes()  # the library mishandles some paths
        return xr.load_dataset(content, engine="netcdf4")


@dataclass
class Study:
    """The settings of a study, and the runs under `folder`/runs that it shares with the others."""

    settings: Settings
    options: StudyOptions
    folder: Path
    runs: dict[str, Run] = field(default_factory=dict)
    seconds_in_runs: float = 0.0

    @classmethod
    def of(cls, settings: Settings, folder: Path) -> "Study":
        """Check the settings, and shrink them if they ask to be quick."""
        options = parse(StudyOptions, settings.experiment, "experiment.")
        seen = settings.observations
        if seen.path is not None or seen.holdout or seen.kind != "tracers":
            raise InputError("The paper's studies choose what is observed: leave observations out.")
        if build_truth(settings).flow.layers != 2:
            raise InputError("The paper's studies are of two layers. Use flow=qg_beta22.")
        require_count("In the paper's studies, steps", settings.steps, _FEWEST_STEPS)
        if options.quick:
            settings = replace(
                settings,
                steps=min(settings.steps, CHUNK),
                radius=min(settings.radius, _QUICK_RADIUS),
                filter=settings.filter | {"members": min(_members(settings), _QUICK_MEMBERS)},
                calibration=replace(
                    settings.calibration, filter_steps=min(settings.calibration.filter_steps, CHUNK)
                ),
            )
            options = replace(
                options, members=options.members[:2], tracer_counts=options.tracer_counts[:1]
            )
        return cls(settings, options, folder)

    @property
    def sweep_steps(self) -> int:
        """The length of each run of a sweep."""
        return min(self.options.sweep_steps, self.settings.steps)

    def variant(self, method: str = "multi_step", **changes: object) -> Settings:
        """The settings of a twin experiment. A dict in `changes` changes keys of that section."""
        config = asdict(self.settings)
        config["experiment"] = {"name": "assimilate"}
        config["filter"] |= {"name": METHODS[method].filter, "_target_": None}
        config["model"]["correlated_noise"] = METHODS[method].correlated_noise
        config["scores"]["baseline"] = False
        for key, value in changes.items():
            config[key] = config[key] | value if isinstance(value, dict) else value
        return check(config)

    def filter(self, problem: Problem, method: str, **changes: object) -> Filter:
        """The filter of `variant`."""
        settings = self.variant(method, **changes)
        return build_filter(FilterSettings.of(settings.filter), settings.numerics, problem)

    def run(self, method: str, **changes: object) -> Run:
        """The twin experiment of `variant`, started or continued unless it is complete."""
        settings, began = self.variant(method, **changes), time.perf_counter()
        label = self._label(method, settings)
        folder = self.folder / "runs" / label
        say(f"Run: {label}")
        if finished(folder) is not None and not _on_this_truth(Run(folder, None), settings):
            set_aside(folder)
        self.runs[label] = Run(folder, run_experiment(asdict(settings), folder))
        self.seconds_in_runs += time.perf_counter() - began
        return self.runs[label]

    def true_flow(self, steps: int) -> Simulation:
        """The simulation that the twin experiments are scored on, at least `steps` long."""
        return _true_flow(self.settings, steps)

    def _label(self, method: str, own: Settings) -> str:
        """A name from what differs from the study's settings, so that equal runs are made once."""
        base = self.settings
        marks = {
            f"members{_members(own)}": _members(own) != _members(base),
            f"tracers{own.tracers.count}": own.tracers.count != base.tracers.count,
            own.observations.kind: own.observations.kind != base.observations.kind,
            f"steps{own.steps}": own.steps != base.steps,
        }
        differences = (mark for mark, differs in marks.items() if differs)
        return "_".join([f"beta{own.flow.beta:.12g}", method, *differences])


def _true_flow(settings: Settings, steps: int) -> Simulation:
    truth = build_truth(settings)
    tracers, modes = build_tracers(settings, truth.flow), Modes(settings.radius)
    flow = Simulation(truth, "scored", modes, tracers, settings.tracers.count, settings.seed)
    simulate(flow, steps, "Simulating the true flow")
    return flow


def _on_this_truth(run: Run, settings: Settings) -> bool:
    """Whether a finished run can stand beside new ones. A released study did not hold its truth."""
    steps = settings.steps // settings.tracers.every * settings.tracers.every
    chunk = _true_flow(settings, steps).chunk((steps - 1) // CHUNK * CHUNK, steps)
    # The smallest scales are the first in which two simulations part.
    stored = run.dataset("series").unresolved_rms.values[-1]
    return np.allclose(stored, chunk.unresolved[-1].numpy(force=True), rtol=_SAME_TRUTH, atol=0)


def _members(settings: Settings) -> int:
    return FilterSettings.of(settings.filter).members
