"""Wind and a background: the terms against closed forms, and fits to seas that are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.integrate import solve_ivp

import cgfilter as cg
from cgfilter.core.errors import InputError
from cgfilter.io.plane import Plane
from cgfilter.ocean.inputs.points import place_points
from cgfilter.ocean.inputs.survey import survey
from cgfilter.ocean.model.covariance import SeaCovariance, Tails
from cgfilter.ocean.model.fit import fit_sea
from cgfilter.ocean.model.forcing.fit import with_response
from cgfilter.ocean.model.forcing.reading import with_forcing
from cgfilter.ocean.model.forcing.response import Response
from cgfilter.ocean.model.forcing.terms import TERMS, filtered
from cgfilter.ocean.model.parts import Eddies
from cgfilter.ocean.model.regional import RegionalFlow
from cgfilter.ocean.model.sea import Ocean, OceanCalibration

CPU, HOUR, START = torch.device("cpu"), 3600.0, pd.Timestamp("2021-06-01")
PLANE, LAST = Plane((-30.0, 45.0)), 60
WINDAGE = {"bare": 0.03 * np.exp(-1j * np.radians(20)), "sail": 0.01}


def numbers(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


SEA = OceanCalibration.of(
    SeaCovariance(
        [
            Eddies("large", *numbers(0.01, 9e4, 9 * HOUR, [0, 0], 0.3)),
            Eddies("small", *numbers(0.01, 5e3, 9 * HOUR, [0, 0], 0.3)),
        ],
        *numbers(0.005, 2 * HOUR, 0.01),
        list(WINDAGE),
        *numbers([1, 1, 1]),
        Tails(*numbers([0.4, 0.4], [8, 8], 0.5, 0.75, 1)),
    )
)


def wind(hours, z):
    return 6 * np.exp(1j * hours / 7) + 5 * np.cos(hours / 2.3) + 3j * np.sin(hours / 4) + 0 * z


def current(hours, z):
    return 0.2 * np.exp(1j * (z.real + 2 * z.imag) / 3e4) * np.cos(hours / 9)


def velocity(hours, z, kinds):
    return 0.8 * current(hours, z) + np.array([WINDAGE[k] for k in kinds]) * wind(hours, z)


def field(function, names, last=120):
    hours, lat, lon = (
        np.arange(-12, last + 1),
        np.arange(44, 46, 0.05),
        np.arange(-31.5, -28.5, 0.05),
    )
    z = PLANE.to_metres(np.stack(np.meshgrid(lon, lat), -1)) @ [1, 1j]
    values, dims = function(hours[:, None, None], z), ("time", "lat", "lon")
    parts = zip(names, (values.real, values.imag), strict=True)
    coords = {"time": START + pd.to_timedelta(hours, "h"), "lat": lat, "lon": lon}
    return xr.Dataset({name: (dims, part, {"units": "m s-1"}) for name, part in parts}, coords)


@pytest.fixture(scope="module")
def truth():
    """Six buoys of two kinds for 84 hours, with the inputs and their own velocities `w`."""
    generator, kinds, hours = np.random.default_rng(0), list(WINDAGE) * 3, np.arange(85)
    start = generator.uniform(-2e4, 2e4, (6, 2)) @ [1, 1j]
    paths = solve_ivp(
        lambda t, z: HOUR * velocity(t, z, kinds), (0, 84), start, t_eval=hours, max_step=0.5
    )
    z, buoy, hour = paths.y.ravel(), np.arange(6).repeat(len(hours)), np.tile(hours, 6)
    noise = generator.normal(0, 20, (len(z), 2))
    lon, lat = PLANE.from_metres(np.stack([z.real, z.imag], -1) + noise).T
    types, time = np.array(kinds)[buoy], START + pd.to_timedelta(hour, "h")
    table = pd.DataFrame({"id": buoy, "type": types, "time": time, "lon": lon, "lat": lat})
    for name, values in (("wind", wind(hour, z)), ("background", current(hour, z))):
        table[f"{name}_u"], table[f"{name}_v"] = values.real, values.imag
    return table[hour <= LAST], table[hour > LAST], velocity(hour, z, types)[hour > LAST]


PLACE = ["type", "time", "lon", "lat"]


def fitted(fixes, wind=None, background=None):
    area = survey(cg.read_tracks(fixes), Ocean(radius=2), np.random.default_rng(0))
    area = with_forcing(area, wind, background)
    return area, with_response(SEA, area, area.legs, CPU)


def forecast(area, calibration, table):
    points = place_points(area, table)
    found = RegionalFlow(area, calibration, area.legs, CPU).buoys(points)
    found = found.turned(area.plane.to_compass(points.places))
    return found.mean @ [1, 1j], np.sqrt(found.variance.mean(1))


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2) / 2)


@pytest.mark.parametrize("term", TERMS["wind"][1:])
def test_a_memory_solves_its_equation_at_uneven_times(term):
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 5, 12)) * HOUR
    series, f = wind(times / HOUR, 0), 1e-4
    forcing, rate = series * abs(series) / 8 if term.turns else series, term.rate(f)

    def slope(t, g):
        return -rate * g + abs(rate) * np.interp(t, times, forcing)

    start = [forcing[0] * abs(rate) / rate]
    exact = solve_ivp(slope, times[[0, -1]], start, t_eval=times, rtol=1e-8).y[0]
    np.testing.assert_allclose(filtered(term, times, series, np.array(f)), exact, atol=1e-3)


def test_the_table_gives_the_gain_angle_and_delay_of_a_known_filter():
    mean = np.zeros((1, 10))
    mean[0, [3, 5]] = -0.01, -0.02  # to the right of the wind: now, and with a memory of 6 hours
    response = Response(["wind"], [], mean, 1e-8 * np.eye(10)[None], np.ones((1, 1)), np.ones(1), 0)
    np.testing.assert_allclose(
        response.table().loc[0, ["gain", "angle", "lag"]].tolist(), [0.03, 90, 4]
    )


@pytest.mark.parametrize("as_columns", [True, False])
def test_each_kinds_response_is_found_and_forecasts(truth, as_columns):
    seen, ahead, w = truth
    fields = () if as_columns else (field(wind, ["u10", "v10"]), field(current, ["uo", "vo"]))
    area, calibration = fitted(seen if as_columns else seen[["id", *PLACE]], *fields)
    table = calibration.response.table().set_index(["input", "kind"])
    np.testing.assert_allclose(table.gain["wind"], [0.02, 0.03, 0.01], atol=0.003)
    np.testing.assert_allclose(table.angle["wind"][list(WINDAGE)], [20, 0], atol=9)
    np.testing.assert_allclose(table.gain["background"], 0.8, atol=0.06)
    mean, error = forecast(area, calibration, ahead if as_columns else ahead[PLACE])
    assert rms(mean - w) < 0.15 * rms(w)
    assert error.max() < 0.05


def test_the_parts_are_fitted_to_what_the_inputs_leave(truth):
    seen = truth[0][(truth[0].id < 4) & (truth[0].time > START + pd.Timedelta("35h"))]
    area = fitted(seen)[0]
    with torch.no_grad():
        calibration = fit_sea(area, area.legs, np.random.default_rng(0), CPU, lambda _: None)
    assert calibration.covariance.variance.sqrt() < 0.03  # of 0.15 m/s
    assert rms(forecast(area, calibration, truth[1])[0] - truth[2]) < 0.3 * rms(truth[2])


def test_an_input_that_does_not_help_fades_out(truth):
    seen, ahead, w = truth
    other = field(lambda hours, z: current(2.7 * hours + 40, -1.6j * z + 5e4), ["uo", "vo"])
    without = seen.drop(columns=["background_u", "background_v"])
    area, calibration = fitted(without, background=other)
    assert calibration.response.table().set_index("input").gain["background"].max() < 0.3
    points = ahead[[*PLACE, "wind_u", "wind_v"]]
    plain = forecast(*fitted(without), points)[0]
    assert rms(forecast(area, calibration, points)[0] - w) < 1.15 * rms(plain - w)


def test_errors_widen_and_say_so_where_an_input_ends(truth, tmp_path):
    seen, ahead, w = truth
    inputs = {"wind": field(wind, ["u10", "v10"], 66), "background": field(current, ["uo", "vo"])}
    seen, settings = seen[["id", *PLACE]][seen.time > START + pd.Timedelta("30h")], {"radius": 2}
    cg.save(fitted(truth[0], *inputs.values())[1], saved := tmp_path / "sea.npz")
    found = cg.estimate_currents(seen, calibration=saved, holdout=1, **inputs, **settings)
    late = (ahead.time > START + pd.Timedelta("72h")).to_numpy()
    with pytest.warns(UserWarning) as caught:
        got = found.predict(ahead[PLACE])
        paths = found.drift(ahead[PLACE][:1], hours=23, members=40)
    assert sum("The wind ends" in str(one.message) for one in caught) == 2
    assert got.u_std[late].min() > 2 * got.u_std[ahead.time <= START + pd.Timedelta("66h")].max()
    assert 0.5 < rms(((got.u + 1j * got.v - w) / got.u_std)[late]) < 1.6
    ends = PLANE.to_metres(np.stack([paths.lon[0], paths.lat[0]], -1)) @ [1, 1j]
    miss = abs(ends.mean(0) - PLANE.to_metres(ahead[["lon", "lat"]][:24].to_numpy()) @ [1, 1j])
    assert miss[5] < 400 and ends[:, -1].std() > 2e3 and miss[-1] < 2 * ends[:, -1].std()

    # The maps hold the terms too: those of the average kind.
    now = found.maps.isel(time=-1, layer=0)
    z = PLANE.to_metres(np.stack([now.lon, now.lat], -1)) @ [1, 1j]
    expected = 0.8 * current(LAST - 0.5, z) + np.mean([*WINDAGE.values()]) * wind(LAST - 0.5, z)
    assert rms((now.u + 1j * now.v).values - expected) < 0.2 * rms(expected)

    with pytest.raises(InputError, match="fitted with the wind and the background"):
        cg.estimate_currents(seen, calibration=saved)


def test_points_without_the_columns_get_wider_errors_and_a_warning(truth):
    seen, ahead, w = truth
    area, calibration = fitted(seen)
    mean, error = forecast(area, calibration, ahead[PLACE])
    assert 0.5 < rms((mean - w) / error) < 1.6
    lacking = [area.forcing.lacking(place_points(area, rows)) for rows in (ahead, ahead[PLACE])]
    assert [sum(chosen.mean() > 0.8 for chosen in one.values()) for one in lacking] == [0, 2]


def test_a_field_that_misses_the_tracks_is_refused(truth):
    winds = field(wind, ["u10", "v10"])
    for moved in ({"time": winds.time + pd.Timedelta("400D")}, {"lon": winds.lon + 40}):
        with pytest.raises(InputError, match="The wind covers 0% of the tracks"):
            fitted(truth[0], winds.assign_coords(moved))


def test_the_errors_of_fixes_are_those_of_differences(truth):
    area = fitted(
        truth[0][:20].assign(id=0)[["id", *PLACE]].pipe(lambda a: pd.concat([a, a.assign(id=1)]))
    )[0]
    errors = np.random.default_rng(0).uniform(50, 900, (2, 20))
    legs = area.legs
    ends = (legs.index - legs.index[0])[:, None] + [0, 1]
    stated = replace(legs, fix_errors=errors[legs.tracer[:, None], ends])
    plain, noisy = (area.leg_sites(one, [], CPU) for one in (legs, stated))
    difference = np.zeros((len(legs), 2, 20))
    difference[np.arange(len(legs))[:, None], legs.tracer[:, None], ends] = [-1 / HOUR, 1 / HOUR]
    root = (difference * errors).reshape(len(legs), -1)
    added = SEA.covariance.buoys(noisy, noisy) - SEA.covariance.buoys(plain, plain)
    np.testing.assert_allclose(added, np.kron(root @ root.T, np.eye(2)), atol=1e-5)
