"""Tracks as vendors and archives publish them: flags, rival columns, layouts and no header."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from deployment import CLEAN, ONE, assert_clean

import cgfilter as cg

PUBLISHED = Path(__file__).parents[3] / "shared" / "published"
ROW = np.arange(len(CLEAN))
BAD = ROW % 7 == 3
SENT = CLEAN["time"] + pd.to_timedelta(35 + ROW, "min")  # some after midnight
UNIX = (CLEAN["time"] - pd.Timestamp(0)).dt.total_seconds().astype(int)
WHO_WHERE, WHO_WHEN = CLEAN[["id", "lon", "lat"]], CLEAN[["id", "time"]]
LON, LAT = CLEAN["lon"], CLEAN["lat"]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "buoys.txt").write_text(text)
        return cg.read_tracks(tmp_path / "buoys.txt", **options)

    return read


def assert_without_the_bad(tracks, name):
    ((reason, count),) = tracks.dropped.items()
    assert name in reason
    assert count == BAD.sum()
    assert_clean(replace(tracks, dropped={}), CLEAN[~BAD])


@pytest.mark.skipif(not PUBLISHED.is_dir(), reason="../shared/published is absent")
def test_every_published_form_reads_as_the_clean_one():
    clean = cg.read_tracks(PUBLISHED / "clean.csv")
    for path in PUBLISHED.iterdir():
        tracks = cg.read_tracks(path)
        np.testing.assert_array_equal(tracks.tracer, clean.tracer, path.name)
        np.testing.assert_array_equal(tracks.time, clean.time, path.name)
        np.testing.assert_allclose(tracks.position, clean.position, atol=1e-9, err_msg=path.name)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("POSITION_QC", 1, 4),
        ("lat_qc", 2, 3),
        ("Time QC", 0, 4),
        ("qartod_location_flag", 1, 4),
        ("Quality Flag", "good", "bad"),
        ("position quality", 1, 4),
        ("flag", 1, 4),
        ("valid", True, False),
        ("GPS Valid", "Y", "N"),
        ("fix_ok", 1, 0),
        ("is_outlier", "no", "yes"),
        ("manually-marked-outlier", "", "true"),
        ("Status", "A", "V"),
        ("GPS quality", 4, 0),
        ("Fix Type", "3D", "No Fix"),
        ("LC", "3", "Z"),
        ("Location class", "B", "Z"),
        ("Quality", "2", "Z"),
    ],
)
def test_fixes_that_the_provider_marks_are_dropped(read, name, good, bad):
    assert_without_the_bad(read(CLEAN.assign(**{name: np.where(BAD, bad, good)})), name)


def test_a_stray_cell_does_not_hide_the_flags(read):
    fixes = CLEAN.assign(POSITION_QC=np.where(BAD, 4, 1))
    tracks = read(pd.concat([fixes, fixes]).to_csv(index=False) + "Total,,,,54\n")
    assert len(tracks) == (~BAD).sum()


def test_flags_of_other_things_and_of_unknown_meaning_drop_nothing(read):
    marks = np.where(BAD, 4, 1)
    assert_clean(read(CLEAN.assign(TEMP_QC=marks, status=marks, lc=ROW % 4, position_qc=ROW % 2)))
    assert_clean(read(CLEAN.assign(POSITION_QC=marks), columns={"quality": ""}))
    assert_without_the_bad(read(CLEAN.assign(own_qc=marks), columns={"quality": "own_qc"}), "own")
    assert "'flag' is not used" in read(CLEAN.assign(flag=ROW % 2)).warnings[0]
    with pytest.raises(cg.InputError, match=r"Every row.*columns\.quality"):
        read(CLEAN.assign(POSITION_QC=4))


@pytest.mark.parametrize(
    ("flags", "attributes"),
    [
        (2 * BAD + 5, {"flag_values": [5, 7], "flag_meanings": "good_data bad_data"}),
        (1 - BAD, {"flag_values": "0b, 1b", "flag_meanings": "fail pass"}),
        (4 * BAD + ROW % 2, {"flag_masks": [1, 4], "flag_meanings": "interpolated invalid"}),
    ],
)
def test_cf_flags_count_if_they_are_tied_to_the_position(flags, attributes):
    dataset = CLEAN.to_xarray().assign(verdict=("index", flags, attributes))
    assert_clean(cg.read_tracks(dataset))
    of_sst = dataset.rename(verdict="qc").assign(sst=("index", LAT, {"ancillary_variables": "qc"}))
    assert_clean(cg.read_tracks(of_sst))
    dataset["lat"].attrs["ancillary_variables"] = "verdict"
    assert_without_the_bad(cg.read_tracks(dataset), "verdict")


def test_a_valid_range_holds_for_packed_values_too(tmp_path):
    dataset = CLEAN.assign(lat=LAT.mask(BAD, 10)).to_xarray()
    dataset["lat"].attrs = {"valid_min": -90.0, "valid_max": 0.0}
    assert_without_the_bad(cg.read_tracks(dataset), "valid range")
    dataset["lat"].attrs = {"valid_range": np.array([-9_000_000, 100], "i4")}
    packing = {"dtype": "i4", "scale_factor": 1e-5, "_FillValue": -1}
    dataset.to_netcdf(tmp_path / "a.nc", encoding={"lat": packing})
    assert_without_the_bad(cg.read_tracks(tmp_path / "a.nc"), "valid range")


def clock(times):
    return times.dt.strftime("%H:%M:%S")


def in_parts(times, prefix=""):
    return {prefix + p: getattr(times.dt, p) for p in ("year", "month", "day", "hour", "minute")}


def yearday(times):
    return ((times - pd.Timestamp("2020-12-31")) / pd.Timedelta(days=1)).round(6)


TIME = CLEAN["time"]
IABP = {"Year": 2021, "Hour": SENT.dt.hour, "Min": SENT.dt.minute, "DOY": yearday(SENT)}


@pytest.mark.parametrize(
    "times",
    [
        {"Timestamp": SENT, "GPS Fix Time": TIME},
        {"time": SENT, "gpstime": TIME},
        {"time": SENT, "Time Fix Acquired": TIME, "Next fix time": SENT},
        {"time": TIME, "GPS fix time": "10:35"},
        {"Date": SENT, "positionTimestamp": UNIX},
        {"time": SENT, "Observation Time (UTC)": TIME},
        {"Transmit Time (UTC)": SENT, "Time of fix": TIME},
        {"Msg Date": SENT, "Loc. date": TIME, "Deploy date": "2021-01-01"},
        {"rx_time": SENT, "sensor_time": TIME},
        {"ReceivedAt": SENT, "Time": TIME},
        {"Time": TIME, "GPS fix time": 30 + ROW, "Time to fix (s)": 3},
        {"Timestamp": SENT, "GPS Date": TIME.dt.date, "GPS Time": clock(TIME)},
        {"Date": SENT.dt.date, "Time": clock(SENT), "GPS Time": clock(TIME)},
        {"Sent (UTC+2)": 0, "Time (UTC+2)": SENT + pd.Timedelta(hours=2), "Fix time": clock(TIME)},
        {
            "Rx date": SENT.dt.date,
            "Rx time": clock(SENT),
            "Date": TIME.dt.date,
            "Time": clock(TIME),
        },
        {**in_parts(SENT), **in_parts(TIME, "GPS ")},
        {**in_parts(TIME), "Received time": SENT},
        {**IABP, "POS_DOY": yearday(TIME)},
    ],
    ids=lambda times: ",".join(times),
)
def test_the_time_is_the_fixs(read, times):
    assert_clean(read(WHO_WHERE.assign(**times)))


def test_the_day_of_a_fix_stands_alone_when_named_and_across_the_new_year(read):
    named = read(WHO_WHERE.assign(**IABP, POS_DOY=yearday(TIME)), columns={"time": "POS_DOY"})
    assert_clean(named)
    late = read("BuoyID Year Hour Min DOY POS_DOY Lat Lon\n7 2022 0 36 1.025 365.875 80 5\n")
    assert late.to_frame()["time"][0] == pd.Timestamp("2021-12-31 21:00")


@pytest.mark.parametrize(
    ("own", "other"),
    [
        ("GPS {}", "Iridium {}"),
        ("gps{}", "{}"),
        ("{} (GPS)", "{} (Iridium)"),
        ("Buoy {}", "Deployment {}"),
        ("{}_dd", "launch_{}"),
        ("{}1", "{}2"),
        ("{}. sol. 1", "{}. sol. 2"),
    ],
)
def test_the_position_is_the_gps_fix_or_the_first_solution(read, own, other):
    names = [form.format(axis) for form in (other, own) for axis in ("lat", "lon")]
    tracks = read(WHO_WHEN.assign(**dict(zip(names, (LAT + 1, LON - 1, LAT, LON), strict=True))))
    assert_clean(tracks)


def test_choices_are_told_and_open_ones_are_asked(read):
    tracks = read(CLEAN.assign(iridium_lat=LAT + 1, iridium_lon=LON, received_time=SENT))
    assert "chosen over 'iridium_lat'" in tracks.understood["y"]
    assert "'time' was chosen over 'received_time'" in tracks.notes[0]
    assert_clean(read(CLEAN.assign(gps_lat="", gps_lon="")))
    assert_clean(read(CLEAN.assign(gps_lat=LAT + 1)))
    with pytest.raises(cg.InputError, match=r"could be the time.*columns\.time"):
        read(WHO_WHERE.assign(gps_time=TIME, fix_time=SENT))
    with pytest.raises(cg.InputError, match=r"could be the longitude.*columns\.x"):
        read(WHO_WHEN.assign(start_lon=LON, start_lat=LAT, end_lon=LON, end_lat=LAT))


def pairs(form):
    return [form.format(x=x, y=y, w=-x, s=-y) for x, y in zip(LON, LAT, strict=True)]


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("Lat/Lng", "{y},{x}"),
        ("lon_lat", "({x}, {y})"),
        ("LatLon", "{y} {x}"),
        ("Position (lon; lat)", "{x}; {y}"),
        ("Coordinates", "{w}°W {s}°S"),
        ("GPS", "S {s} W {w}"),
        ("geometry", "POINT ({x} {y})"),
        ("Location", "{y}{x}/"),
    ],
)
def test_both_coordinates_in_one_cell(read, name, form):
    tracks = read(WHO_WHEN.assign(**{name: pairs(form)}))
    assert_clean(tracks)
    assert bool(tracks.warnings) == (name == "Location")


def test_an_open_order_of_coordinates_is_asked(read):
    fixes = WHO_WHEN.assign(coords=pairs("[{x}, {y}]"))
    with pytest.raises(cg.InputError, match=r"columns\.x='coords\.1'"):
        read(fixes)
    assert_clean(read(fixes, columns={"x": "coords.1"}))


def test_netcdf_with_an_axis_for_each_and_capital_units():
    hours = {"Units": "hours since 2021-09-13 21:30"}
    axes = {"TIME": ("TIME", np.arange(6), hours)}
    axes |= {"LATITUDE": ONE["lat"].to_numpy(), "LONGITUDE": ONE["lon"].to_numpy()}
    flags = {"POSITION_QC": ("POSITION", [1, 1, 1, 1, 1, 4])}
    tracks = cg.read_tracks(xr.Dataset(flags, axes, {"platform_code": "A1"}))
    assert_clean(replace(tracks, dropped={}), ONE[:5])
    field = {"u": (("LATITUDE", "LONGITUDE"), np.zeros((6, 6)))}
    with pytest.raises(cg.InputError, match="no trajectories"):
        cg.read_tracks(xr.Dataset(field, axes))


@pytest.mark.parametrize("clock_name", ["time_gps", "package_time", "clock"])
def test_positions_on_a_clock_of_their_own_and_counts_on_their_own_axis(clock_name):
    fixes = {name: ("fix", CLEAN[name]) for name in ("lon", "lat")}
    dataset = xr.Dataset(fixes, {"time": pd.date_range("2020", periods=50)})
    dataset[clock_name] = ("fix", UNIX, {"units": "seconds since 1970-01-01"})
    dataset["count"] = ("buoy", [6, 6, 6], {"sample_dimension": "buoy"})
    dataset["buoy"] = ["A1", "B2", "C3"]
    assert_clean(cg.read_tracks(dataset))


ROWS = "".join(f"{r.id} {r.time} {r.lat} {r.lon} 0.1\n" for r in CLEAN.itertuples())
NAMES = ["drifter ID string", "date", "time", "latitude (degrees)", "longitude, degrees east", "u"]


@pytest.mark.parametrize(
    "comments",
    [
        "".join(f"% Column {n}: {name}\n" for n, name in enumerate(NAMES, 1)),
        "# A title, 2021\n" + "".join(f"#  {n}. {name}\n" for n, name in enumerate(NAMES, 1)),
        "col 1 = id\ncols 2-3 = date and time\ncol 4 = lat\ncol 5 = lon\n\n",
        "# Columns:\n" + "".join(f"#   {name}\n" for name in NAMES),
        "# Columns: id, date, time, lat, lon, speed (m/s)\n",
        "# Fields: id date time lat (deg) lon (deg) speed\n",
    ],
)
def test_columns_named_in_comments(read, comments):
    assert_clean(read(comments + ROWS))


@pytest.mark.parametrize("rows", [ROWS, "A title\n" + ROWS.replace(" ", ",")])
def test_without_any_names_the_key_gives_them(read, rows):
    with pytest.raises(cg.InputError, match=r"no header.*observations\.columns\.names"):
        read(rows)
    assert_clean(read(rows, columns={"names": ["id", "date", "time", "lat", "lon"]}))


def test_the_global_drifter_programs_layout_is_known(read):
    fixes = CLEAN.assign(id=(ROW // 6 + 71).astype(str), day=yearday(TIME) - 243)
    lines = (f" {r.id} 9 {r.day:.6f} 2021 {r.lat} {r.lon + 360}" for r in fixes.itertuples())
    assert_clean(read("".join(f"{line}{' 999.999' * 7}\n" for line in lines)), fixes)
