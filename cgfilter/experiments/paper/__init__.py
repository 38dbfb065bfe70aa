"""The tables and figures of Wang, Chen and Qi (arXiv:2412.11042), each a study with a name."""

import time
from collections.abc import Callable
from pathlib import Path

from cgfilter.config.settings import Settings
from cgfilter.core.storable import Tree
from cgfilter.evaluation.report import Report, Table
from cgfilter.evaluation.style import save_figure
from cgfilter.experiments.paper import (
    accuracy,
    cost,
    fields,
    forecasts,
    posteriors,
    series,
    statistics,
)
from cgfilter.experiments.paper.study import Study, StudyResult
from cgfilter.io.console import print_table, say
from cgfilter.io.store.checkpoint import Checkpoint

STUDIES: dict[str, Callable[[Study], StudyResult]] = {
    "rmse_tables": accuracy.rmse_tables,
    "regimes": fields.regimes,
    "trajectories": series.trajectories,
    "rmse_series": series.rmse_series,
    "pv_snapshots": fields.pv_snapshots,
    "posterior_pdfs": posteriors.posterior_pdfs,
    "ensemble_size": accuracy.ensemble_size,
    "tracer_number": accuracy.tracer_number,
    "free_forecasts": forecasts.free_forecasts,
    "spectra": statistics.spectra,
    "model_statistics": statistics.model_statistics,
    "cost_radius": cost.cost_radius,
    "cost_ensemble": cost.cost_ensemble,
}


def run(settings: Settings, folder: Path) -> Tree:
    """One study, or for experiment=paper all of them. The metrics have a section for each."""
    name = settings.experiment["name"]
    report, metrics = Report(f"cgfilter: {name}"), {}
    for part in STUDIES if name == "paper" else [name]:
        done = _concluded(part, Study.of(settings, folder))
        metrics[part] = done["metrics"]
        report.tables += [Table(*table) for table in done["tables"]]
        report.figures |= done["captions"]
        report.notes += done["notes"]
    if settings.experiment["quick"]:
        report.notes.insert(0, "This is the quick setting: too small to compare with the paper.")
    report.write(folder)
    for table in report.tables:
        print_table(*table)
    return metrics


def _concluded(name: str, study: Study) -> Tree:
    """Carry a study out and draw its figures, unless that was done before the run stopped."""
    checkpoint = Checkpoint.named(study.folder, name, "study")
    if (stored := checkpoint.read()) is not None:
        return stored
    say(f"Study: {name}")
    began = time.perf_counter()
    findings = STUDIES[name](study)
    for key, (figure, _) in findings.figures.items():
        save_figure(figure, study.folder, key, ("png", "pdf"), dpi=200)
    seconds = {
        "runs": sum(sum(used.metrics["seconds"].values()) for used in study.runs.values()),
        "study": time.perf_counter() - began - study.seconds_in_runs,
    }
    done = {
        "metrics": {**findings.metrics, "runs": list(study.runs), "seconds": seconds},
        "tables": findings.tables,
        "captions": {key: caption for key, (_, caption) in findings.figures.items()},
        "notes": findings.notes,
    }
    checkpoint.write(done)
    return done
