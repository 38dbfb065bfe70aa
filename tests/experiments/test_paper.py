"""The paper's studies at their quick setting, and the mathematics that is theirs alone."""

import math
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import SMALL_RUN, close, metrics, paper_flow, random_field
from scipy import linalg, stats

import cgfilter as cg
from cgfilter.cli.main import main
from cgfilter.experiments import paper
from cgfilter.experiments.paper.forecasts import conditional_path, linear_path
from cgfilter.experiments.paper.posteriors import shape
from cgfilter.flows.energy import by_wavenumber, spectra

PAPER_STUDIES = tuple(paper.STUDIES)

QUICK = ("experiment.quick=true", "experiment.radii=[5]", "experiment.betas=[22]")


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    """experiment=paper, stopped in the middle and resumed: its folder, and the studies begun."""
    folder, begun = tmp_path_factory.mktemp("paper") / "all", []

    def watched(name, study):
        def run(*arguments):
            begun.append(name)
            if len(begun) == 4:
                raise KeyboardInterrupt
            return study(*arguments)

        return run

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paper, "STUDIES", {n: watched(n, s) for n, s in paper.STUDIES.items()})
        with pytest.raises(SystemExit, match="130"):
            main([*SMALL_RUN, "experiment=paper", *QUICK, f"out={folder}"])
        main([f"resume={folder}"])
    return folder, begun


def test_every_study_is_done_once_and_draws_its_figures(everything):
    folder, begun = everything
    assert begun == [*PAPER_STUDIES[:4], *PAPER_STUDIES[3:]]
    assert list(metrics(folder)) == ["format", *PAPER_STUDIES]
    figures = {*PAPER_STUDIES, "model_moments", "model_paths"} - {"rmse_tables", "model_statistics"}
    page = (folder / "report.html").read_text()
    for name in figures:
        assert (folder / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (folder / f"figures/{name}.png").is_file()
        assert f"figures/{name}.png" in page
    assert "quick setting" in page


def test_a_table_holds_what_the_plain_command_gives(everything, command):
    words = ["tracers.convention=paper", "initial=truth", "model.closure=false"]
    words += ["filter.published=true", "filter.inflation=1", "filter.members=2", "out=run"]
    assert command(*words)[0] == 0
    plain, found = metrics("run"), metrics(everything[0])
    assert found["ensemble_size"]["multi_step"][1]["rmse"] == plain["rmse"]
    (regime,) = found["rmse_tables"]["regimes"]
    assert regime["one_step"]["rmse"] == plain["one_step"]["rmse"]
    assert len({tuple(regime[method]["rmse"]) for method in list(regime)[1:]}) == 4
    assert found["tracer_number"]["multi_step"][-1]["rmse"][0] == 0


def test_the_conditional_model_forecasts_better_than_the_linear_one(everything):
    errors = metrics(everything[0])["free_forecasts"]
    assert errors["bare_conditional"][0][0] < errors["bare_linear"][0][0]


@pytest.mark.parametrize("name", PAPER_STUDIES)
def test_each_study_has_a_name_and_the_papers_settings(name, capsys):
    main([f"experiment={name}", "--cfg", "job"])
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["experiment"]["name"], config["steps"]) == (name, 200_000)
    assert (config["tracers"]["convention"], config["initial"]) == ("paper", "truth")
    assert (config["model"]["closure"], config["filter"]["inflation"]) == (False, None)


def test_a_study_runs_alone(command):
    assert command("experiment=regimes", *QUICK, "out=run")[0] == 0
    assert list(metrics("run")) == ["format", "regimes"]


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("experiment.members=[2,0]", "Each of experiment.members must be"),
        ("experiment.betas=[]", "at least one value"),
        ("experiment.quik=true", "Did you mean experiment.quick?"),
        ("observations.holdout=4", "leave observations out"),
        ("flow.depths=[1,1,1]", "two layers"),
    ],
)
def test_bad_settings_of_a_study_are_refused(command, word, expected):
    code, messages = command("experiment=paper", word, "out=run")
    assert (code, expected in messages) == (1, True), messages
    assert not Path("run").exists()


def test_spectra_sum_to_the_means_on_a_grid(generator):
    flow, modes = paper_flow(), cg.Modes(6)
    psi = random_field(modes, generator, 2)
    field, u, v, vorticity = (
        modes.to_grid(factor * psi, 32)
        for factor in (1, -1j * modes.ky, 1j * modes.kx, -modes.k_squared)
    )
    x = torch.arange(32, dtype=torch.float64) * math.pi / 16 - math.pi
    thickness = field[1] - field[0]
    q1 = vorticity[0] + 50 * thickness
    q2 = vorticity[1] - 50 * thickness + 40 * (x.cos() + 2 * (2 * x[:, None]).cos())
    kinetic, potential = (u**2 + v**2).sum(0).mean() / 2, 25 * thickness.square().mean()
    expected = [kinetic, potential, kinetic + potential, (q1**2 + q2**2).mean() / 2]
    close(torch.stack(spectra(flow, modes, psi)).sum(-1) / torch.stack(expected), [1.0] * 4, 1e-9)


@pytest.mark.parametrize(
    ("k", "expected"), [((3, 4), {5: 1}), ((1, 1), {1: 2 - math.sqrt(2), 2: math.sqrt(2) - 1})]
)
def test_a_mode_is_shared_between_the_bins_around_it(k, expected):
    modes = cg.Modes(6)
    one = (torch.arange(len(modes)) == modes.index(*k)).double()
    assert by_wavenumber(modes, one).tolist() == pytest.approx(
        [expected.get(n, 0) for n in range(7)]
    )


def test_shapes_of_known_mixtures():
    means = torch.tensor([[1.0, -2.0, 0.0], [1.0, 2.0, 1.0]], dtype=torch.float64)
    deviations = torch.tensor([[2.0, 1.0, 0.5], [2.0, 1.0, 1.5]], dtype=torch.float64)
    found = shape(cg.Marginal(means, deviations))
    assert found.distance[0] < 1e-12 < found.distance[1:].min()
    dip = 1 - 2 * stats.norm.pdf(2) / (stats.norm.pdf(0) + stats.norm.pdf(4))
    assert found.dip.tolist() == pytest.approx([0, dip, 0], abs=1e-3)
    assert found.peaks.tolist() == [1, 2, 1]
    x = np.linspace(-15, 15, 3001)
    weights = stats.norm.pdf(x, 0, 0.5) + stats.norm.pdf(x, 1, 1.5)
    variance, third = (np.average((x - 0.5) ** n, weights=weights) for n in (2, 3))
    assert found.skewness.tolist() == pytest.approx([0, 0, third / variance**1.5])


def test_a_single_wave_follows_the_linear_equations_in_both_bare_models():
    flow, modes = cg.QGFlow(drag=0, hyperviscosity=0), cg.Modes(4)
    psi, mode = torch.zeros(2, len(modes), dtype=torch.complex128), modes.index(2, 1)
    psi[:, mode] = torch.tensor([0.3, 0.1j])
    vorticity = np.array([[-55, 50], [50, -55]])
    waves = 2 * np.array([[22 - 5 + 50, 50], [-50, 22 + 5 - 50]])
    expected = linalg.expm(-0.1j * np.linalg.solve(vorticity, waves)) @ psi[:, mode].numpy()
    model = cg.QGConditionalGaussian(flow, modes, 1.0, 1.0)
    for path in (linear_path(flow, modes, psi, 0.002), conditional_path(model, psi, 0.002)):
        close(next(islice(path, 50, None))[:, mode], expected, 1e-7)
