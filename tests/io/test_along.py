"""The columns along a track: depth, wind, background, errors and the drogue; and meters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cgfilter as cg
from cgfilter.core.errors import InputError
from cgfilter.io.tracks.read import read_meters, read_points

HOURS = np.tile(np.arange(20), 3)
BUOY = np.repeat(np.arange(3), 20)
FIXES = pd.DataFrame(
    {
        "id": np.array(list("ABC"))[BUOY],
        "time": pd.Timestamp("2022-03-01") + pd.to_timedelta(HOURS, "h"),
        "lon": 10 + 0.01 * HOURS + 0.003 * BUOY,
        "lat": 40 + 0.02 * BUOY,
    }
)
DEPTH = np.array([0.0, 15.0, 500.0])[BUOY]
ON = (HOURS < 12) | (BUOY > 0)
FLOOR = 800 + 2000 * (FIXES.lon - 10) + 500 * (FIXES.lat - 40)
LOSS = np.where(BUOY == 0, "2022-03-01 12:00", "")


def read(further, **options):
    return cg.read_tracks(FIXES.assign(**further).sample(frac=1, random_state=0), **options)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"depth": DEPTH}, {"depth": DEPTH}),
        ({"z": -DEPTH}, {"depth": DEPTH}),
        ({"Drogue Depth (ft)": DEPTH / 0.3048, "water depth": FLOOR}, {"depth": DEPTH}),
        ({"DrogueCenterDepth": [f"{d} m" for d in DEPTH]}, {"depth": DEPTH}),
        ({"pres_dbar": DEPTH / 0.9926}, {"depth": DEPTH}),
        ({"depth": DEPTH + 9 + HOURS}, {"depth": DEPTH + 9 + HOURS}),
        ({"pressure": 1013.0, "bottom_depth": FLOOR, "error": 0, "quality": 1}, {}),
        ({"wind_u": 3.0, "wind_v": HOURS}, {"wind_u": 3, "wind_v": HOURS}),
        ({"U10 (km/h)": 36.0, "V10 (km/h)": -9999}, {}),
        ({"uwnd_kt": 3600 / 1852, "vwnd_kt": 0}, {"wind_u": 1, "wind_v": 0}),
        ({"Wind Speed (m/s)": 5, "Wind Dir": 270}, {"wind_u": 5, "wind_v": 0}),
        ({"u_bg (cm/s)": 20, "v_bg (cm/s)": -5}, {"background_u": 0.2, "background_v": -0.05}),
        ({"position error (km)": 0.25}, {"error": 250}),
        ({"hAcc": HOURS + 1}, {"error": HOURS + 1}),
        ({"err_lat": 0.001}, {"error": 111.2}),
        ({"Loc. quality": np.array(list("32B"))[BUOY]}, {"error": np.array([250, 500, 8e3])[BUOY]}),
        ({"drogue_status": ON}, {"drogued": ON}),
        ({"drogue_status": 1 - ON}, {"drogued": ON}),
        ({"Drogue": np.where(ON, "attached", "lost")}, {"drogued": ON}),
        ({"undrogued": np.where(ON, "no", "yes")}, {"drogued": ON}),
        ({"drogue_lost_date": LOSS}, {"drogued": ON}),
        ({"drogue depth": 15 * ON}, {"drogued": ON, "depth": 15 * ON}),
    ],
)
def test_quantities_come_in_si_units(columns, expected):
    tracks = read(columns)
    assert len(tracks) == len(FIXES)
    assert not tracks.warnings
    assert tracks.along.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(tracks.along[name], values, atol=1e-9)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"depth": FLOOR}, "sea floor"),
        ({"z": -FLOOR}, "sea floor"),
        ({"depth": 4000.0 + 31 * BUOY}, "sea floor"),
        ({"z": 20 * np.sin(HOURS)}, "both signs"),
        ({"pressure": DEPTH}, "dbar"),
        ({"depth (kg)": DEPTH}, "units"),
        ({"wind_u": 1.0}, "other component"),
        ({"drogue": 7 * HOURS}, "on and off"),
    ],
)
def test_a_doubtful_column_is_left_out_with_a_warning(columns, cause):
    tracks = read(columns)
    assert not tracks.along
    assert cause in tracks.warnings[0]


def test_the_key_insists_on_a_depth_or_turns_it_off():
    np.testing.assert_allclose(read({"h": FLOOR}, columns={"depth": "h"}).along["depth"], FLOOR)
    off = read({"depth": FLOOR}, columns={"depth": ""})
    assert not off.along
    assert not off.warnings


def test_a_dataset_gives_quantities_by_trajectory_and_by_standard_name():
    grid = {name: (("traj", "obs"), FIXES[name].to_numpy().reshape(3, 20)) for name in FIXES}
    del grid["id"]
    ones, lost = np.ones((3, 20)), pd.to_datetime(LOSS[::20]).to_numpy()
    dataset = xr.Dataset(grid).assign(
        drogue_lost_date=("traj", lost),
        z=("traj", -DEPTH[::20], {"positive": "up"}),
        a=(("traj", "obs"), ones, {"standard_name": "eastward_wind", "units": "m s-1"}),
        b=(("traj", "obs"), ones, {"standard_name": "northward_wind", "units": "cm s-1"}),
    )
    tracks = cg.read_tracks(dataset)
    np.testing.assert_array_equal(tracks.along["drogued"], ON)
    np.testing.assert_array_equal(tracks.along["depth"], DEPTH)
    np.testing.assert_allclose(tracks.vector("wind"), [[1, 0.01]] * 60)


def test_points_keep_any_depth():
    np.testing.assert_allclose(read_points(FIXES.assign(depth=FLOOR)).along["depth"], FLOOR)
    with pytest.raises(InputError, match="deeper than any sea"):
        read_points(FIXES.assign(depth=20e3))


def test_meters_from_a_table_and_from_a_profile(tmp_path):
    u, times = np.array([[10.0, 20.0], [np.nan, 40.0]]), FIXES.time[:2].to_numpy()
    velocity = {name: (("time", "depth"), u, {"units": "cm/s"}) for name in ("UCUR", "VCUR")}
    profile = xr.Dataset(velocity, {"time": times, "depth": [5.0, 50.0], "lon": 350.0, "lat": 4.0})
    table = profile.to_dataframe().rename(columns={"UCUR": "u (cm/s)", "VCUR": "v (cm/s)"})
    table.to_csv(tmp_path / "adcp.csv")
    for source in (profile, tmp_path / "adcp.csv"):
        meters = read_meters(source)
        np.testing.assert_allclose(meters.along["u"], [0.1, 0.2, 0.4])
        np.testing.assert_allclose(meters.along["depth"], [5, 50, 50])
        np.testing.assert_allclose(meters.position, [[-10, 4]] * 3)
        assert meters.dropped == {"without a velocity": 1}
    with pytest.raises(InputError, match="'depth'"):
        read_meters(FIXES.assign(u=0.1, v=0.1))


def test_meters_warn_of_a_flag_that_is_not_understood():
    readings = FIXES.assign(depth=10.0, u=0.1, v=0.1, flag=HOURS % 2 * 12)
    assert "'flag' is not used" in read_meters(readings).warnings[0]
