"""QG's pieces of the ensemble's cycle, against the general ones on `LayeredQG`."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import close, scatter

import cgfilter as cg
from cgfilter.core.observations import split_steps
from cgfilter.core.storable import to_tree
from cgfilter.core.tensors import to_complex, to_real
from cgfilter.filters.ensemble.cycle import Cycle
from cgfilter.filters.ensemble.gain import centred
from cgfilter.filters.ensemble.localiser import Localiser
from cgfilter.filters.ensemble.members import Ensemble, MemberForecast
from cgfilter.filters.ensemble.observations import TracerFixes, first_legs
from cgfilter.io.store.archive import write_archive
from cgfilter.models.layered import Stepper
from cgfilter.models.observing import as_observer
from cgfilter.qg.forecast import Forecast
from cgfilter.qg.localisation import Taper, flattening, taper_grid
from cgfilter.qg.members import FlowForecast, ModelTables
from cgfilter.qg.window import AnalysisWindow, WindowObservations

DT, SIZE = 0.002, 10


class BothForms:
    """States of the flow as members, with tracers that the last state of all has moved."""

    def __init__(self, flow, modes, psi, calibration):
        tracers = cg.Tracers(mean_flow=float(flow.mean_flows[0]))
        self.linear = calibration.to("cpu", torch.float64).linear_model(tracers)
        self.plain = cg.LayeredQG(flow, modes)
        self.observer = as_observer(self.plain, cg.Tracers(), None)
        states = psi.flatten(1).to(torch.complex128)
        before = scatter(12, torch.Generator().manual_seed(1)).double()
        after = before + DT * self.observer.velocity(states[-1], before)
        (self.step,) = split_steps([0.0, DT], torch.stack([before, after]))
        legs = first_legs(self.observer, before, SIZE).after(self.observer, after, DT)
        self.start = Ensemble(states[:: len(states) // SIZE][:SIZE], legs=legs)
        self.tables = ModelTables.of(self.linear, before)
        errors = cg.EnsembleFilter(self.linear, flow).errors
        self.errors = replace(errors, closure=0 * errors.closure)
        self.forecast = MemberForecast(Stepper(self.plain), DT, None, self.observer)
        self.end = self.forecast(self.start, self.step, None)


@pytest.fixture(scope="module")
def both(small_flow):
    return BothForms(*small_flow)


def real(ensemble):
    return replace(ensemble, members=to_real(ensemble.members))


def relative(found, expected):
    return float((found - expected).norm() / expected.norm())


def test_the_forecasts_agree(both):
    step = Forecast(both.plain.flow, both.plain.modes, both.errors).over(DT, both.step.after)
    end = FlowForecast(both.tables, step, torch.zeros(1).double(), (0, 0))(real(both.start))
    start, carried = both.start.members, both.start.legs.carried
    assert relative(to_complex(end.members) - start, both.end.members - start) < 0.01
    assert relative(end.legs.carried - carried, both.end.legs.carried - carried) < 0.03


def test_the_tracers_agree(both):
    start, end, after = real(both.start), real(both.end), both.step.after
    window = replace(AnalysisWindow.opening(start.members.mean(0), start.legs, after), span=DT)
    own = WindowObservations(both.tables, both.errors, window, after, True, 1.0)(start, end, 2)
    general = TracerFixes(both.observer)(both.start, both.end, 2)
    for found, expected in zip(own.misfit, general.misfit, strict=True):
        close(found, expected, 1e-12)
    close(own.places, general.places, 1e-12)


@pytest.mark.parametrize(("width", "tolerance"), [(1e5, 1e-6), (1.5, 0.2)])
def test_the_gains_agree(both, width, tolerance):
    """A taper acts on different fields of the flow in the two, but on the same values."""
    comparison, members = TracerFixes(both.observer)(both.start, both.end, 1), both.end.members
    grid, emphasis = taper_grid(both.plain.modes, members.real), flattening(both.linear, members)
    own = Taper(grid, width, emphasis, None)(real(both.end), comparison)
    localiser = Localiser(both.plain, None, both.observer)
    general = localiser.gain(members, comparison, localiser.layout(members, 24, None), width)
    carried = centred(both.end.legs.carried)
    close(own.of_values(carried), general.of_values(carried), 1e-6)
    assert relative(own.correction, general.correction(centred(to_real(members)))) < tolerance


class NoInflation:
    def __call__(self, ensemble, gains):
        return ensemble


@pytest.mark.parametrize("passes", [1, 2])
def test_in_any_number_of_passes_a_linear_cycle_is_kalmans_update(both, passes):
    """Frozen flows carry each tracer from its start at their velocity there."""

    def forecast(ensemble):
        way = DT * both.tables.velocity(both.step.before, ensemble.members)
        return replace(ensemble, legs=replace(ensemble.legs, carried=both.step.before + way))

    start = real(both.start)
    grid, emphasis = (
        taper_grid(both.plain.modes, start.members),
        flattening(both.linear, start.members),
    )
    taper = Taper(grid, math.inf, emphasis, None)
    found, _ = Cycle(forecast, TracerFixes(both.observer), taper, NoInflation(), passes)(start)
    seen, anomalies = forecast(start).legs.carried, centred(start.members)
    cross = centred(seen).T @ anomalies / (SIZE - 1)
    gain = torch.linalg.solve(seen.T.cov() + start.legs.variance.diag(), cross)
    mean = start.members.mean(0) + (both.step.after - seen.mean(0)) @ gain
    close(found.members.mean(0), mean, 1e-6)
    close(found.members.T.cov(), start.members.T.cov() - cross.T @ gain, 1e-6)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("earlier_release", [False, True])
def test_a_stored_tuning_brings_the_form_that_it_was_made_for(
    both, adaptive, earlier_release, tmp_path
):
    made, other = (
        cg.EnsembleFilter(both.linear, both.plain.flow, adaptive=flag)
        for flag in (adaptive, not adaptive)
    )
    assert isinstance(made, cg.EnsembleKalmanFilter) and isinstance(made, cg.NonlinearFilter)
    tree = to_tree(cg.Tuning(2.0, made.errors, 0.5))
    if earlier_release:
        del tree["errors"]["adaptive"]
        tree["errors"]["diffusion"] = made.errors.diffusion if adaptive else None
    write_archive(tmp_path / "tuning.npz", "saved object", tree)
    assert cg.TunedFilter(other, cg.load(tmp_path / "tuning.npz")).method.adaptive == adaptive


def test_smooth_tracks_lower_the_model_noise_of_a_replica_less(both):
    flow, legs = both.plain.flow, both.start.legs
    smooth = replace(legs, diffusion=0 * legs.diffusion)
    replica = flow.replace(damping=torch.ones(flow.layers, 4, dtype=torch.float64))
    methods = (cg.EnsembleFilter(both.linear, one, model_noise=1.0) for one in (flow, replica))
    assert [method._noise_factor(smooth).item() for method in methods] == [0.05, 0.25]
