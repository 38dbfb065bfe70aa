"""One known flow, written in the layouts that models publish, must read back the same."""

import tracemalloc

import cftime
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import cgfilter as cg
from cgfilter.io.fields import VectorField, open_field

DAY = 86400.0
DATES = pd.date_range("2020-02-27", periods=4)
SECONDS = (DATES - pd.Timestamp(0)).total_seconds().to_numpy()
DEPTHS = np.array([5.0, 20, 60])
PLACES = np.random.default_rng(0).uniform([179.6, 59.8], [180.4, 60.2], (20, 2))
GLOBE = pyproj.Geod(ellps="WGS84")


def flow(day, depth, lon, lat):
    """u + i v about the date line, linear in each argument."""
    east = lon % 360 - 180
    return 0.2 + 0.01 * day - 0.002 * depth + 0.1 * east + 1j * (0.3 * (lat - 60) - 0.1)


def on(lon, lat, depth=DEPTHS[:, None, None]):
    return flow(np.arange(4)[:, None, None, None], depth, lon, lat)


def regular(lon=None, lat=None):
    lon = np.arange(179, 181.1, 0.25) if lon is None else lon
    lat = np.arange(59, 61.1, 0.2) if lat is None else lat
    velocity, dims = on(*np.meshgrid(lon, lat)), ("time", "depth", "latitude", "longitude")
    units = {"units": "m s-1"}
    return xr.Dataset(
        {"uo": (dims, velocity.real, units), "vo": (dims, velocity.imag, dict(units))},
        {"time": DATES, "depth": DEPTHS, "latitude": lat, "longitude": lon},
    )


def turned(column, row):
    """Longitude, latitude, and exp(i angle) of the x axis, on a turned grid of 8 km."""
    projection = pyproj.Proj(proj="stere", lon_0=180, lat_0=60)
    z = 8e3 * np.add.outer(1j * (row - 8), column - 9) * np.exp(0.7j)
    (lon, lat), ahead = (projection(w.real, w.imag, inverse=True) for w in (z, z + np.exp(0.7j)))
    return lon, lat, np.exp(1j * np.radians(90 - GLOBE.inv(lon, lat, *ahead)[0]))


def roms():
    rows, columns = np.arange(17.0), np.arange(19.0)
    s = (np.arange(8) + 0.5) / 8 - 1
    stretching = -(s**2)
    data = {"Cs_r": ("s_rho", stretching), "hc": 30.0}
    for at, x, y in (
        ("rho", columns, rows),
        ("u", columns[1:] - 0.5, rows),
        ("v", columns, rows[1:] - 0.5),
    ):
        dims, (lon, lat, axis) = (f"eta_{at}", f"xi_{at}"), turned(x, y)
        floor = 90 + 2 * x + 0 * y[:, None]
        depth = -floor * (30 * s[:, None, None] + floor * stretching[:, None, None]) / (30 + floor)
        along = on(lon, lat, depth) / axis
        data |= {f"lon_{at}": (dims, lon), f"lat_{at}": (dims, lat)}
        if at == "rho":
            data["h"] = (dims, floor)
        else:
            data[at] = (("ocean_time", "s_rho", *dims), along.real if at == "u" else along.imag)
    formula = "s: s_rho C: Cs_r eta: zeta depth: h depth_c: hc"
    meaning = {"standard_name": "ocean_s_coordinate_g2", "formula_terms": formula}
    return xr.Dataset(data, {"ocean_time": DATES, "s_rho": ("s_rho", s, meaning)})


def nemo():
    """A file for each component, each with its own nav_lon and its own name for the depth."""
    files = []
    for name, part, dx, dy in (("vozocrtx", "real", 0.5, 0), ("vomecrty", "imag", 0, 0.5)):
        lon, lat, axis = turned(np.arange(19) + dx, np.arange(17) + dy)
        values, level = getattr(on(lon, lat) / axis, part), "depthu" if dx else "depthv"
        lon[:2, :2] = lat[:2, :2] = -1  # a block of land that no processor held
        coordinates = {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)}
        coordinates |= {"time_counter": DATES, level: DEPTHS}
        files.append(xr.Dataset({name: (("time_counter", level, "y", "x"), values)}, coordinates))
    return files


def projected():
    """With no longitudes at all, and y falling."""
    projection = pyproj.Proj(proj="stere", lon_0=130, lat_0=90, lat_ts=70, ellps="WGS84")
    middle = np.array(projection(180, 60)) / 1e3
    x, y = middle[0] + np.arange(-80, 81, 10), middle[1] - np.arange(-80, 81, 10)
    lon, lat = projection(*np.meshgrid(1e3 * x, 1e3 * y), inverse=True)
    along, dims = on(lon, lat) * np.exp(1j * np.radians(lon - 130)), ("time", "depth", "Y", "X")
    data = {"crs": ((), 0, projection.crs.to_cf())}
    for name, axis, values in (("a", "x", along.real), ("b", "y", along.imag)):
        data[name] = (
            dims,
            values,
            {"standard_name": f"sea_water_{axis}_velocity", "grid_mapping": "crs"},
        )
    axes = {"X": ("X", x, {"units": "km"}), "Y": ("Y", y, {"units": "km"})}
    return xr.Dataset(data, {"time": DATES, "depth": DEPTHS, **axes})


def in_centimetres():
    data = regular().rename(uo="UVEL", vo="VVEL", depth="z_t") * 100
    data["z_t"] = ("z_t", -100 * DEPTHS, {"units": "centimeters", "positive": "up"})
    data.UVEL.attrs["units"] = data.VVEL.attrs["units"] = "centimeter/s"
    return data.isel(z_t=slice(None, None, -1))


def hycom():
    """With the age of each forecast ahead of its time, in units that look like a date's."""
    data = regular().rename(uo="water_u", vo="water_v")
    tau = xr.Dataset({"tau": ("time", np.zeros(4), {"units": "hours since analysis"})})
    return tau.assign(data.data_vars)


def no_leap_days():
    dates = [cftime.DatetimeNoLeap(2020, *day) for day in ((2, 27), (2, 28), (3, 1))]
    return regular().isel(time=[0, 1, 3]).assign_coords(time=dates)


LAYOUTS = {
    "regular": regular,
    "across the date line": lambda: regular((np.arange(179, 181.1, 0.25) + 180) % 360 - 180),
    "global": lambda: regular(np.arange(-180, 180, 0.5)).clip(-5, 5),
    "falling": lambda: regular(np.arange(181, 178.9, -0.25), np.arange(61, 58.9, -0.2)),
    "transposed": lambda: regular().expand_dims("member").transpose("longitude", ..., "time"),
    "centimetres, bottom first": in_centimetres,
    "no leap days": no_leap_days,
    "roms": roms,
    "roms with centres only": lambda: roms().drop_vars(["lon_u", "lat_u", "lon_v", "lat_v"]),
    "roms with a grid file": lambda: [roms()[["u", "v"]], roms().drop_vars(["u", "v"])],
    "roms joined along time": lambda: xr.concat(
        [roms().isel(ocean_time=[n]) for n in range(4)], "ocean_time", data_vars="all"
    ),
    "hycom": hycom,
    "nemo": nemo,
    "projected": projected,
    "a file a day, in disorder": lambda: [regular().isel(time=n) for n in (2, 0, 3, 1, 1)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_flow(layout, tmp_path):
    given = LAYOUTS[layout]()
    for n, dataset in enumerate(given if isinstance(given, list) else [given]):
        dataset.to_netcdf(tmp_path / f"part{n}.nc")
    for source in (open_field(given), open_field(str(tmp_path / "part*.nc"))):
        field = source.read(around=PLACES, margin=5e3, depths=[10, 50])
        found = field.sample(SECONDS[1] + 0.4 * DAY, PLACES, 30.0)
        np.testing.assert_allclose(found @ [1, 1j], flow(1.4, 30, *PLACES.T), atol=4e-4)
        assert np.ptp(field.lon) < 2.1
        assert source.covers(np.array([[-179.9, 60], [0, -60]])).tolist() == [True, False]


def test_packed_values_land_and_the_floor(tmp_path):
    data = regular()
    data = data.where((data.longitude < 180.6) & ((data.depth < 50) | (data.latitude < 60.1)))
    packing = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 0.1, "_FillValue": -32767}
    data.to_netcdf(tmp_path / "packed.nc", encoding=dict.fromkeys(data, packing))
    raw = xr.load_dataset(tmp_path / "packed.nc", decode_cf=False)
    for source in (tmp_path / "packed.nc", raw, data.fillna(0), data.fillna(1e20)):
        field = open_field(source).read()
        np.testing.assert_allclose(field.values[..., 0], data.uo, atol=1e-4)
    places = np.array([[180.55, 60], [180.9, 60], [180, 60.5]])
    deep = field.sample(SECONDS[0], places, field.depths[-1])
    assert np.isnan(deep[:, 0]).tolist() == [False, True, True]
    assert np.isnan(field.sample(SECONDS[0], places)[:, 0]).tolist() == [False, True, False]
    calm = data.where(data.isnull() | (data.latitude > 59.5), 0)  # land is missing, so 0 is water
    assert open_field(calm).read().wet[0, 0, 0]
    under_the_floor = next(open_field(roms()).series(np.array([[180, 60.0]]), [105, 111]))[1]
    assert np.isnan(under_the_floor[0, :, 0, 0]).tolist() == [False, True]


def test_levels_without_their_stretching_get_a_warning():
    assert open_field(roms()).warnings == []
    assert "lacks Cs_r" in open_field(roms().drop_vars("Cs_r")).warnings[0]


def test_a_period_is_bracketed_and_ends_hold_only_if_asked():
    field = open_field(regular()).read(period=(SECONDS[1] + 1, SECONDS[2] - 1))
    assert field.times.tolist() == SECONDS[1:3].tolist()
    times, places = SECONDS[[3, 1]], np.array([[180, 60.0], [170, 60]])
    assert np.isnan(field.sample(times, places)).all()
    held = field.sample(times, places, hold=True) @ [1, 1j]
    np.testing.assert_allclose(held, [flow(2, 5, 180, 60), flow(1, 5, 179, 60)], atol=1e-6)


def test_a_wind_as_era5_gives_it_and_one_on_a_plane():
    top = regular().isel(depth=0, drop=True).rename(time="valid_time")
    era5 = xr.Dataset({"u100": 2 * top.uo, "v100": 2 * top.vo, "u10": top.uo, "v10": top.vo})
    era5.u10.attrs = era5.v10.attrs = {"units": "m s**-1", "standard_name": "unknown"}
    found = open_field(era5, "wind").read().sample(SECONDS[2], PLACES)
    np.testing.assert_allclose(found @ [1, 1j], flow(2, 5, *PLACES.T), atol=1e-6)
    plane = era5.rename(longitude="x", latitude="y")
    field = open_field(plane, "wind").read(around=PLACES)
    assert isinstance(field, VectorField) and not field.in_degrees
    np.testing.assert_allclose(field.sample(SECONDS[2], PLACES), found, atol=1e-6)


def test_a_year_of_360_days_spans_the_real_one():
    days = ("time", [0, 59, 180, 360], {"units": "days since 2021-01-01", "calendar": "360_day"})
    times = open_field(regular().assign_coords(time=days)).times
    start = pd.Timestamp("2021-01-01").timestamp()
    np.testing.assert_allclose((times - start) / DAY, np.array(days[1]) * 365 / 360, atol=1e-4)


def test_only_the_region_is_read_and_a_large_one_is_thinned(tmp_path):
    data = regular(np.arange(0, 360, 0.5), np.arange(30, 80, 0.1)).clip(-5, 5).astype("f4")
    data.to_netcdf(tmp_path / "globe.nc")
    source = open_field(tmp_path / "globe.nc")
    tracemalloc.start()
    across_the_seam = source.read(around=np.array([[-1.0, 31], [1, 79]]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 10
    np.testing.assert_allclose(across_the_seam.lon, [-1, -0.5, 0, 0.5, 1])
    assert 2e5 < source.read(max_bytes=1e6).values.nbytes <= 1e6


def with_units(units, factor=1):
    data = regular() * factor
    data.uo.attrs = data.vo.attrs = {"units": units} if units else {}
    return data


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (lambda: with_units("m3 s-1"), "cannot be converted to m/s"),
        (lambda: with_units("", 100), "Correct its units"),
        (lambda: regular().rename(uo="salt"), "no current among salt"),
        (lambda: regular().expand_dims(member=2), "dimension member"),
        (lambda: regular().drop_vars("depth"), "coordinate of depths"),
        (lambda: regular().isel(time=0, drop=True), "has no times"),
        (lambda: regular().drop_vars(["longitude", "latitude"]), "no longitude and latitude"),
        (lambda: regular(np.arange(9.0)) * 0, "tracks lie outside"),
        (lambda: [regular(), regular(np.arange(178, 180.1, 0.25))], "another grid"),
        (lambda: roms().drop_vars("h"), "floor's depth"),
        (lambda: roms().drop_vars("s_rho"), "lacks their values"),
        (lambda: "nowhere*.nc", "no netCDF or zarr file"),
        (lambda: 3, "must be a file"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(source, expected):
    with pytest.raises(cg.InputError, match=expected):
        open_field(source()).read(around=PLACES)


def test_published_output(shared):
    path = shared("ocean_models/polar_stereographic.nc")
    data = xr.load_dataset(path)
    nodes = np.stack([data.longitude, data.latitude], -1).reshape(-1, 2)
    # On this projection the x axis is turned from east by the longitude's distance from 58 E.
    expected = (data.u + 1j * data.v) * np.exp(-1j * np.radians(data.longitude - 58))
    found = next(open_field(path).series(nodes))[1] @ [1, 1j]
    np.testing.assert_allclose(found, expected.values.reshape(found.shape), atol=1e-3)
    told = open_field(shared("ocean_models/roms.nc")).describe()
    assert "staggered" in told["grid"] and "lacks Cs_r and hc" in told["levels"]
