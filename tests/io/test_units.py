"""Units as files spell them, and what stands in where a library is missing."""

import io
import sys

import numpy as np
import pytest
import xarray as xr

from cgfilter.cli.main import main
from cgfilter.core.errors import InputError
from cgfilter.io.physics import stated
from cgfilter.io.plane import Plane
from cgfilter.io.units import factor, seconds_in
from cgfilter.ocean.inputs.land import Land


@pytest.mark.parametrize(
    ("to", "expected", "spellings"),
    [
        ("m/s", 1, "m s-1|m.s-1|m s^-1|m s**-1|m*s**(-1)|meter second-1|Meters Per Second|m/sec"),
        ("m/s", 0.01, "cm/s|cm s-1|0.01 m/s|1e-2 m s-1"),
        ("m/s", 1852 / 3600, "knots|kt|kn"),
        ("m2 s-1", 1, "m^2/s|m² s⁻¹|m2.s-1|m^{2} s^{-1}|meters squared per second"),
        ("1/(m s)", 1, "m-1 s-1|1/m/s|(m s)-1"),
        ("m", 1852, "nm|NM|nautical miles"),
        ("m", 1000, "km|KM|Kilometres|1000 m"),
        ("s", 3600, "h|hrs|HOURS"),
        ("s", None, "Hz|m|Pa|utc|yyyy-mm-dd|"),
        ("m", None, "m/|((|m+m|0 m|inf m|9**9**9 m|m^9^9^9|__import__('os')"),
    ],
)
def test_spellings(to, expected, spellings):
    for units in spellings.split("|"):
        assert factor(units, to) == (expected and pytest.approx(expected)), units


def test_a_year_is_the_calendars_or_else_the_tropical_one():
    assert seconds_in("years since 2000-01-01", "360_day") == 360 * 86400
    assert seconds_in("months since 2000-01-01") == pytest.approx(365.242198781 * 86400 / 12)


def test_parameters_that_joining_snapshots_repeats_are_read_once():
    def snapshot(time, upper):
        return xr.Dataset({"Ubg": ("lev", [upper, 0.0]), "beta": 1e-11}, {"time": [time]})

    def joined(*uppers):
        parts = [snapshot(float(time), upper) for time, upper in enumerate(uppers)]
        return xr.concat(parts, "time", data_vars="all")

    for dataset in (joined(0.025, 0.025), joined(0.025, 0.025, 0.025).transpose("lev", "time")):
        found = stated(dataset, 2)
        assert (found["mean_flows"].tolist(), found["beta"].tolist()) == ([0.025, 0], [1e-11])
    with pytest.raises(InputError, match="Ubg changes with time"):
        stated(joined(0.025, 0.05), 2)


def test_without_the_shoreline_no_land_is_masked_and_that_is_said(monkeypatch):
    monkeypatch.setitem(sys.modules, "roaring_landmask", None)
    with pytest.warns(UserWarning, match="roaring-landmask is not installed"):
        land = Land.around(Plane((20.0, 20.0)), np.zeros((1, 2)))
    assert not land.at(np.zeros((1, 2))).any()


def test_output_in_cp1252_escapes_a_cyrillic_name(tmp_path, monkeypatch):
    rows = [f"Буй,2021-09-14 0{hour}:00,10,20.0{hour}" for hour in range(3)]
    path = tmp_path / "Буи.csv"
    path.write_text("\n".join(["id,time,lat,lon", *rows]), encoding="utf-8")
    output = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", output)
    main(["experiment=inspect", f"observations.path='{path}'", f"out={tmp_path}/out"])
    assert b"\\u0411\\u0443" in output.buffer.getvalue()
