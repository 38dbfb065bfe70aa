"""Signs, angles, times and ids that are written otherwise, or elsewhere, than in one plain cell."""

import numpy as np
import pandas as pd
import pytest
from deployment import CLEAN, ONE, assert_clean

import cgfilter as cg
from cgfilter.io.tracks.read import read_points

T, WEST, SOUTH = CLEAN.time, -CLEAN.lon, -CLEAN.lat
DAYS = (T - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)


def table(replaced, *columns, title="", **options):
    """The deployment as text, with (name, values) pairs in place of the columns `replaced`."""
    frame = CLEAN.drop(columns=replaced.split())
    for name, values in columns:
        frame.insert(frame.shape[1], name, values, allow_duplicates=True)
    return title + frame.to_csv(index=False, **options)


def angles(form):
    def spell(values, side):
        return [
            form.format(d=int(v), m=v % 1 * 60, w=int(v % 1 * 60), s=v * 60 % 1 * 60, v=v, h=side)
            for v in values + 1e-12
        ]

    return table("lon lat", ("lon", spell(WEST, "W")), ("lat", spell(SOUTH, "S")))


def nmea(values):
    return values // 1 * 100 + values % 1 * 60


def clock(name, hours=0, form="%Y-%m-%d %H:%M"):
    return name, (T + pd.Timedelta(hours=hours)).dt.strftime(form)


def timed(*columns, **options):
    return table("time", *columns, **options)


def placed(*columns, **options):
    return table("lon lat", *columns, **options)


DATE = clock("Date", 0, "%Y-%m-%d")
HOUR_MINUTE = ("Hour", T.dt.hour), ("Min", T.dt.minute)
YEAR = ("Year", 2021)
LAT, LON = ("lat", CLEAN.lat), ("lon", CLEAN.lon)
FORMS = {
    "N/S and E/W": placed(("Lat", SOUTH), ("N/S", "S"), ("Lon", WEST), ("E/W", "W")),
    "sides apart": placed(("EW", "w"), ("NS", "s"), ("Lat", SOUTH), ("Lon", WEST)),
    "sides in words": placed(LAT, ("lon", WEST), ("lon_hemisphere", "West")),
    "one name twice": placed(("Lat", SOUTH), ("Dir", "S"), ("Lon", WEST), ("Dir", "W")),
    "sides without a name": placed(("Lat", SOUTH), ("", "S"), ("Lon", WEST), ("", "W")),
    "a quadrant": placed(("Hemisphere", "SW"), ("Lat", SOUTH), ("Lon", WEST)),
    "a column of signs": placed(LAT, ("lon_sign", -1), ("lon", WEST)),
    "a side and a sign": placed(LAT, LON, ("E/W", "W")),
    "the wind is no side": placed(LAT, LON, ("Wind direction", "E")),
    **{
        name: placed((name, WEST), LAT)
        for name in (
            *("Longitude (°W)", "lon_W", "LonW", "lonw", "Longitude West", "lon [degrees_west]"),
            *("Long (degW)", "Lon (+W)", "lon (west positive)", "Lon ºW", "Longitude (E negative)"),
        )
    },
    **{
        name: placed((name, CLEAN.lon), LAT)
        for name in (
            *("Longitude (E/W)", "Lon (+E/-W)", "lon (west negative)", "Lon (-W)", "lon (WGS84)"),
            *("Lon - deg E", "lon (W<0)", "Longitude (degrees)", "lon (degs)", "Lon (W=-)"),
        )
    },
    "degrees south": placed(LON, ("Lat (°S)", SOUTH)),
    "degrees is not degree S": placed(LON, ("Lat (decimal degrees)", CLEAN.lat)),
    "west in a title": placed(("lon", WEST), LAT, title="# Longitudes are positive west\n"),
    "a place in a title": placed(LON, LAT, title="# Released at 57°W, west of the bank\n"),
    "west in a row of units": placed(("lon", WEST), LAT).replace("\n", "\n,UTC,deg W,deg N\n", 1),
    "radians": placed(("lon (rad)", np.radians(CLEAN.lon)), ("lat (rad)", np.radians(CLEAN.lat))),
    **{
        form: angles(form)
        for form in (
            *("{d}°{m:.4f}'{h}", "{h} {d} {m:.4f}", "-{d} {m:.4f}", "{d}-{m:07.4f}{h}"),
            *("{d}°{w}'{s:.2f}\"{h}", "{d}:{w:02}:{s:.2f} {h}", "{d}d{w}m{s:.2f}s{h}"),
            *("-{d}d {w}m {s:.2f}s", "{d}º {w}\N{PRIME} {s:.2f}\N{DOUBLE PRIME} {h}"),
            *("{d}{h}{m:.4f}", "{d} deg {m:.4f} min {h}", "-{v:.6f} {h}", "{d}Â°{m:.4f}'{h}"),
            *("{d:03}{m:07.4f}{h}", "-{d}{m:07.4f}", "({v:.6f})", "{v:.6f}-", "\N{EN DASH}{v:.6f}"),
        )
    },
    "wide digits": placed(LON, LAT).replace("-38.5\n", "-3\N{FULLWIDTH DIGIT EIGHT}.5\n"),
    "a row of totals": placed(LON, LAT) + "Total,,,\n",
    "minutes with a comma": angles("{d}°{m:.4f}'{h}").replace(",", ";").replace(".", ","),
    "NMEA": placed(("Lat", nmea(SOUTH)), ("NS", "S"), ("Lon", nmea(WEST)), ("EW", "W")),
    "minutes": placed(
        ("lat_deg", -38), ("lat_min", SOUTH % 1 * 60), ("lon_deg", -57), ("lon_min", WEST % 1 * 60)
    ),
    "minutes in brackets": placed(
        LAT, ("Longitude (deg)", 57), ("Longitude (min)", WEST % 1 * 60), ("E/W", "W")
    ),
    "scaled minutes": placed(LAT, ("long(deg)", -57), ("long(min*1e5)", WEST % 1 * -6e6)),
    "bare minutes and seconds": placed(
        LAT, ("Long", 57), ("Min", WEST * 60 % 60 // 1), ("Sec", WEST * 3600 % 60), ("Hem", "W")
    ),
    "decimal degrees beside their parts": placed(LAT, LON, ("lon_min", WEST % 1 * 60)),
    **{
        name: timed(clock(name, hours))
        for name, hours in {
            "Time (UTC-4)": -4,
            "Date Time, GMT-04:00": -4,
            "time [UTC+5:30]": 5.5,
            "Time (UTC\N{MINUS SIGN}2.5)": -2.5,
            "time_utc_minus_3": -3,
            "Local time (UTC+12)": 12,
            "time_edt": -4,
            "TimeCEST": 2,
            "Time (+0200)": 2,
            "Time (America/Halifax)": -3,
            "Date/Time (GMT)": 0,
            "Last time": 0,
        }.items()
    },
    "local beside UTC": timed(clock("Time (local)", -3), clock("Time (UTC)")),
    "zone in the cells": timed(clock("time", -7, "%d %b %Y %H:%M PDT")),
    "zone before the year": timed(clock("time", -4, "%a %b %d %H:%M:%S EDT %Y")),
    "GMT-3 in the cells": timed(clock("time", -3, "%Y-%m-%d %H:%M GMT-3")),
    "zone in both": timed(clock("Time (UTC-4)", -4, "%Y-%m-%dT%H:%M:%S-04:00")),
    "zone in a column": timed(clock("time", -3), ("UTC offset", -3)),
    "zone by name in a column": timed(clock("local time", 2), ("Time Zone", "Europe/Oslo")),
    "UTM zone": timed(clock("time"), ("Zone", 12)),
    "zone in a title": timed(clock("time", -4), title="All times are EDT\n"),
    "an export's zone": timed(clock("time"), title="Exported 2021-10-01 09:00 EDT\n"),
    "zone in a row of units": timed(clock("time", 1)).replace("\n", "\n,degE,degN,UTC+1\n", 1),
    "zone of the clock": timed(clock("Date", 9, "%d.%m.%Y"), clock("Time (JST)", 9, "%H:%M")),
    "parts": timed(YEAR, ("Month", 9), ("Day", T.dt.day), *HOUR_MINUTE, ("Sec", 0)),
    "short parts": timed(("YY", 21), ("MM", 9), ("DD", T.dt.day), ("hh", T.dt.hour), ("mm", 30)),
    "month names": timed(YEAR, ("mon", "Sep"), ("day", T.dt.day), clock("time", 0, "%H:%M")),
    "decimal hours": timed(YEAR, ("Month", 9), ("Day", T.dt.day), ("Hour", T.dt.hour + 0.5)),
    "a date and hours": timed(DATE, *HOUR_MINUTE),
    "a date and hhmm": timed(DATE, ("Time", T.dt.hour * 100 + 30)),
    "compact": timed(clock("date", 0, "%Y%m%d"), clock("time", 0, "%H%M%S")),
    "NMEA's date": timed(clock("date (ddmmyy)", 0, "%d%m%y"), clock("time", 0, "%H%M%S.00")),
    "a date and UTC": timed(DATE, clock("UTC", 0, "%H:%M:%S")),
    "seconds of the day": timed(DATE, ("Time (s)", T.dt.hour * 3600 + 1800)),
    "AM and PM apart": timed(DATE, clock("Time", 0, "%I:%M"), clock("AM/PM", 0, "%p")),
    "AM and PM": timed(DATE, clock("Time", 0, "%I:%M:%S %p")),
    "two dates": timed(("Deploy date", "2021-01-01"), DATE, clock("Time", 0, "%H:%M")),
    "order in the header": timed(clock("Time (yy/mm/dd)", 0, "%y/%m/%d %H:%M")),
    "day of the year": timed(YEAR, ("DOY", T.dt.day_of_year), *HOUR_MINUTE),
    "decimal day of the year": timed(YEAR, ("yearday", DAYS - 18627)),
    "decimal day and hours": timed(YEAR, *HOUR_MINUTE, ("DOY", (DAYS - 18627).round(3))),
    "year in the header": timed(("Day of year (2021)", DAYS - 18627)),
    "MATLAB": timed(("time", DAYS + 719529)),
    "Excel": timed(("Date", DAYS + 25569)),
    "Excel apart": timed(("Date", DAYS // 1 + 25569), ("Time", DAYS % 1)),
    "Julian date": timed(("JD", DAYS + 2440587.5)),
    "origin in the name": timed(("time_days_since_1950-01-01", DAYS + 7305)),
    "zone in the origin": timed(("time (days since 1969-12-31 18:00 -6:00)", DAYS)),
    "a row counter": table("id", ("ID", range(500, 518)), ("Device Name", CLEAN.id)),
    "a counter for each buoy": table("id", ("ID", [*range(6)] * 3), ("Buoy", CLEAN.id)),
    "the cruise's id": table("id", ("ID", "cruise 4"), ("Tag ID", CLEAN.id)),
    "a hash for each row": table("id", ("id", [f"x{n}f" for n in range(18)]), ("ESN", CLEAN.id)),
    "a long name": table("id", ("drifter as painted", CLEAN.id), ("Number of satellites", 7)),
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return cg.read_tracks(tmp_path / "a.csv", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fixes(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("text", "option", "value"),
    [
        (placed(("Longitude (°W)", CLEAN.lon), LAT), "positive", "NE"),
        (placed(("Longitude (°O)", WEST), LAT), "positive", "NW"),
        (placed(("side", "W"), LAT, ("lon", WEST)), "positive", "NW"),
        (placed(("lon", WEST), ("lon_dir", "O"), LAT), "positive", "NW"),
        (placed(("lat", SOUTH), ("N/S", "S"), ("lon", WEST), ("E/W", "")), "positive", "SW"),
        (timed(clock("Time (Utc 4)", -4)), "time_zone", "UTC-4"),
        (timed(clock("Local time", -3)), "time_zone", "America/Halifax"),
        (timed(clock("Time (CST)", 8)), "time_zone", "UTC+8"),
        (timed(clock("time", 1, "%Y-%m-%d %H:%M BST")), "time_zone", "Europe/London"),
        (timed(clock("time", -4), title="Time zone: Eastern\n"), "time_zone", "EDT"),
        (timed(("time", DAYS + 25569)), "time_units", "excel"),
        (timed(("time", (DAYS * 86400).round())), "time_units", "unix"),
        (timed(("yearday", DAYS - 18627)), "time_units", "days since 2020-12-31"),
        (timed(clock("date", 0, "%d%m%y"), clock("time", 0, "%H%M")), "date_order", "dmy"),
        (timed(("Tag", DATE[1]), clock("time", 0, "%H:%M")), "columns", {"date": "Tag"}),
        (table("id", ("Sender", CLEAN.id)), "columns", {"id": "Sender"}),
    ],
    ids=lambda value: str(value)[:40].split("\n")[0],
)
def test_what_could_mean_two_things_is_asked(read, text, option, value):
    with pytest.raises(cg.InputError, match=f"observations.{option}"):
        read(text)
    assert_clean(read(text, **{option: value}))


def test_buoys_on_their_own_clocks_are_told_apart(read):
    apart = CLEAN.assign(time=T + pd.to_timedelta(CLEAN.index // 6, "min"))
    counted = apart.rename(columns={"id": "Device"}).assign(ID=[*range(6)] * 3)
    assert_clean(read(counted.to_csv(index=False)), apart)
    with pytest.raises(cg.InputError, match="zigzag unless 'Sender'"):
        read(apart.rename(columns={"id": "Sender"}).to_csv(index=False))


@pytest.mark.parametrize(
    "other",
    [
        {"ueast_drifter": np.linspace(0.11, 0.19, 6)},
        {"Number of satellites": [7, 8, 7, 9, 8, 7]},
        {"drifter status": ["ok", "ok", "ok", "low", "low", "low"]},
        {"ID": range(1, 7)},
        {"Message ID": [4, 9, 11, 12, 20, 31]},
    ],
    ids=lambda other: next(iter(other)),
)
def test_one_buoy_stays_one(read, other):
    assert_clean(read(ONE.drop(columns="id").assign(**other).to_csv()), ONE.assign(id="0"))


def test_a_mark_or_a_part_that_is_not_understood_is_refused(read):
    with pytest.raises(cg.InputError, match="not a number or an angle"):
        read(angles("~{v:.6f}"))
    with pytest.raises(cg.InputError, match="no column holds its minutes"):
        read(placed(("lat_deg", -38), ("lat_min", SOUTH % 1 * 60), ("lon_deg", -57)))


def test_less_than_a_degree_west_keeps_its_sign(read):
    rows = "time,lat deg,lat min,lon deg,lon min\n2021-01-01,0,-30,-0,45\n2021-01-02,-1,6,0,3\n"
    assert read(rows).position.tolist() == [[-0.75, -0.5], [0.05, -1.1]]


def test_a_track_across_greenwich_in_degrees_west(read):
    rows = "time,lat,Lon (°W)\n2021-01-01,50,0.25\n2021-01-02,50,-0.25\n2021-01-03,50,-999\n"
    assert read(rows).position[:, 0].tolist() == [-0.25, 0.25]


def test_summer_time_ends_within_a_record(read):
    rows = "time,lat,lon\n2021-10-31 01:30,1,1\n2021-10-31 02:30,1,2\n2021-10-31 03:30,1,3\n"
    tracks = read(rows, time_zone="Europe/Oslo")
    assert (np.diff(tracks.time).tolist(), tracks.dropped) == ([3 * 3600], {"without a time": 1})


def test_lengths_in_any_unit(read):
    rows = "time,x_ft,y (nmi)\n2021-01-01,10000,2\n"
    np.testing.assert_allclose(read(rows).position, [[3048, 3704]])


def test_points_keep_their_rows():
    rows = pd.concat([CLEAN[::-1], CLEAN[:1]]).assign(type=["a", "b"] * 9 + [""])
    points = read_points(rows)
    assert_clean(points, rows.assign(id=[str(n) for n in range(19)]))
    assert points.types == tuple(rows["type"])
    with pytest.raises(cg.InputError, match="Row 18 has no"):
        read_points(CLEAN.assign(lat=[*CLEAN.lat[:-1], np.nan]))
