"""Datasets that are ragged in time or have room to spare, and the calendars of models."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from deployment import CLEAN, ONE, TIMES, assert_clean

import cgfilter as cg

IDS = ("traj", np.array(["A1", "B2", "C3"], object))
SQUARE = {name: (("traj", "obs"), CLEAN[name].to_numpy().reshape(3, 6)) for name in ("lon", "lat")}


def flat(rows, *names):
    return xr.Dataset({name: ("obs", rows[name].to_numpy()) for name in names})


def stored(dataset, tmp_path):
    dataset.to_netcdf(tmp_path / "a.nc")
    return tmp_path / "a.nc"


@pytest.mark.parametrize(
    ("name", "attributes"), [("n", {"ragged_row_count": "each time"}), ("particle_count", {})]
)
def test_ragged_in_time_with_a_late_release(tmp_path, name, attributes):
    rows = CLEAN.drop(index=[12, 13, 5])
    dataset = flat(rows.sort_values("time"), "id", "lon", "lat").assign_coords(time=TIMES)
    dataset[name] = ("time", rows.groupby("time").size().to_numpy(), attributes)
    assert_clean(cg.read_tracks(stored(dataset, tmp_path)), rows)


@pytest.mark.parametrize("fill", [np.nan, 9.969209968386869e36])
def test_spare_slots_are_not_fixes(tmp_path, fill):
    fixes = flat(CLEAN, "time", "lon", "lat").pad(obs=(0, 4))
    fixes = fixes.assign(lon=fixes.lon.fillna(fill), lat=fixes.lat.fillna(fill))
    fixes["id"] = ("traj", np.array([*IDS[1], ""], object))
    count = ("traj", [6, 6, 6, -2147483647], {"sample_dimension": "obs"})
    index = ("obs", np.repeat([0, 1, 2, -2147483647], [6, 6, 6, 4]), {"instance_dimension": "traj"})
    for layout in (count, index):
        assert_clean(cg.read_tracks(stored(fixes.assign(layout=layout), tmp_path)))


def test_a_variable_that_changes_along_a_track_is_not_its_id():
    counter = (("traj", "obs"), np.arange(18).reshape(3, 6))
    assert_clean(
        cg.read_tracks(xr.Dataset({**SQUARE, "time": ("obs", TIMES), "id": counter, "name": IDS}))
    )
    single = flat(ONE, "time", "lon", "lat").assign(ueast_drifter=("obs", np.linspace(0, 1, 6)))
    assert_clean(cg.read_tracks(single), ONE.assign(id="0"))


def test_attributes_give_the_side_and_the_zone():
    dataset = xr.Dataset({**SQUARE, "id": IDS, "time": ("obs", TIMES + pd.Timedelta(hours=2))})
    dataset["lon"] = (-dataset.lon).assign_attrs(units="degrees_west")
    assert_clean(cg.read_tracks(dataset.assign_attrs(time_zone="UTC+2")))


@pytest.mark.parametrize("mesh", ["flat", "FlatMesh()", "SphericalMesh(radius=6366707.0)"])
def test_the_mesh_of_parcels_4(mesh):
    dataset = xr.Dataset({**SQUARE, "time": ("obs", TIMES)}, attrs={"parcels_grid_mesh": mesh})
    assert cg.read_tracks(dataset).units == ("degrees" if "Sph" in mesh else "metres")


@pytest.mark.parametrize(
    ("units", "calendar", "year"),
    [
        ("days since 0001-01-01", "standard", 2021),
        ("hours since 1-1-1 00:00:0.0", "gregorian", 2021),
        ("days since 0001-01-01", "proleptic_gregorian", 2021),
        ("days since 1850-01-01", "noleap", 2021),
        ("days since 1850-02-30", "360_day", 2021),
        ("seconds since 1900-01-01T12:00:00Z", "julian", 2021),
        ("days since 0000-01-01", "NOLEAP", 5),
        ("days since 0001-01-01", "standard", 1),
    ],
)
def test_dates_are_those_of_the_files_calendar(tmp_path, units, calendar, year):
    dates = [cftime.datetime(year, *t.timetuple()[1:5], calendar=calendar.lower()) for t in TIMES]
    counts = cftime.date2num(dates, units, calendar.lower())
    time = ("obs", counts, {"units": units, "calendar": calendar})
    expected = CLEAN.assign(time=[t.as_unit("s").replace(year=year) for t in CLEAN["time"]])
    assert_clean(
        cg.read_tracks(stored(xr.Dataset({**SQUARE, "id": IDS, "time": time}), tmp_path)), expected
    )
    assert_clean(
        cg.read_tracks(xr.Dataset({**SQUARE, "id": IDS, "time": ("obs", dates)})), expected
    )


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_a_day_that_one_calendar_lacks_makes_no_gap(calendar):
    time = ("obs", np.arange(6), {"units": "days since 2020-02-27", "calendar": calendar})
    tracks = cg.read_tracks(xr.Dataset({**SQUARE, "time": time}))
    assert tracks.to_frame()["time"][:6].tolist() == list(pd.date_range("2020-02-27", periods=6))
    assert calendar in tracks.notes[0]


@pytest.mark.parametrize(
    "units", ["months since 2020-01-01", "days since 01-02-2020", "days since 0000-01-01"]
)
def test_units_without_one_meaning_are_refused(units):
    with pytest.raises(cg.InputError, match=r"observations\.time_units"):
        cg.read_tracks(xr.Dataset({**SQUARE, "time": ("obs", np.arange(6), {"units": units})}))
