"""Tracks from tables and datasets, in the forms that people bring."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import cgfilter as cg
from cgfilter.io.tracks.model_tracks import on_one_clock

TIMES = pd.date_range("2023-04-12 22:00", periods=4, freq="h")
FIXES = pd.DataFrame(
    [
        (name, time, 10.125 + 0.25 * n + place, -54.5 + 0.125 * n)
        for place, name in enumerate(["007", "=1+1", "Ærø 1"])
        for n, time in enumerate(TIMES)
    ],
    columns=["id", "time", "lon", "lat"],
)
PLAIN = FIXES.to_csv(index=False, lineterminator="\n")
HEADER, BODY = PLAIN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, name="tracks.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cg.read_tracks(tmp_path / name, **options)

    return read


def assert_same(tracks, expected=FIXES):
    found = tracks.to_frame()
    assert list(found) == list(expected)
    assert found["id"].tolist() == expected["id"].tolist()
    assert found["time"].tolist() == expected["time"].tolist()
    np.testing.assert_allclose(found.iloc[:, 2:], expected.iloc[:, 2:], atol=1e-9)


def csv(frame=FIXES, **options):
    return frame.to_csv(index=False, **options)


SPELLINGS = {
    "utf-8 with a mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "windows": PLAIN.replace("\n", "\r\n").encode("cp1252"),
    "two encodings": PLAIN.encode().replace("Ærø".encode(), "Ærø".encode("latin-1"), 1),
    "no-break space": PLAIN.replace("ø 1", "ø\xa01", 1),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "exponents": csv(float_format="%e"),
    "tabs": csv(sep="\t"),
    "spaces": csv(sep=" "),
    "other names": f"Buoy ID,Date (UTC),LONGITUDE,Latitude [deg]\n{BODY}",
    "latitude first": csv(FIXES[["lat", "time", "lon", "id"]]),
    "month names": csv(date_format="%d-%b-%Y %H:%M:%S"),
    "day first": csv(date_format="%d.%m.%Y %H:%M"),
    "month first": csv(date_format="%m/%d/%Y %I:%M %p"),
    "compact dates": csv(date_format="%Y%m%d%H%M%S"),
    "a time zone": csv(FIXES.assign(time=FIXES.time.dt.tz_localize("UTC").dt.tz_convert("+02:00"))),
    "date and time apart": csv(FIXES.assign(date=FIXES.time.dt.date, time=FIXES.time.dt.time)),
    "unix time": csv(
        FIXES.drop(columns="time").assign(timestamp=[t.timestamp() for t in FIXES.time])
    ),
    "hemispheres": csv(FIXES.assign(lat=[f"{-lat}°S" for lat in FIXES.lat])),
    "empty rows": f"\n{HEADER}\n,,,\n" + BODY.replace("\n", "\n\n"),
    "a title": f"Cruise 12: id, time, lon, lat\n# exported today\n{PLAIN}",
    "a units row": f"{HEADER}\n,UTC,degrees_east,degrees_north\n{BODY}",
    "two files joined": PLAIN + PLAIN,
    "shuffled": csv(FIXES.sample(frac=1, random_state=0)),
    "a turn further east": csv(FIXES.assign(lon=FIXES.lon + 360)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_spelling_of_a_table_changes_nothing(read, spelling):
    assert_same(read(SPELLINGS[spelling]))


@given(
    rows=st.lists(
        st.tuples(
            st.text("ab01<>=+,;\"'éЖ", min_size=1, max_size=5),
            st.integers(0, 10**9),
            st.integers(-179_000, 179_000),
            st.integers(1, 89_000),
        ),
        min_size=1,
        max_size=8,
        unique_by=lambda row: row[:2],
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    dates=st.sampled_from(["%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S", "%d %B %Y %H:%M:%S"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    order=st.permutations(list(FIXES)),
)
def test_any_table_comes_back(tmp_path_factory, rows, marks, encoding, dates, newline, order):
    start = datetime.datetime(1995, 1, 1)
    frame = pd.DataFrame(
        [(i, start + datetime.timedelta(seconds=t), x / 1e3, y / 1e3) for i, t, x, y in rows],
        columns=list(FIXES),
    )
    path = tmp_path_factory.getbasetemp() / "any.csv"
    text = csv(frame[order], sep=marks[0], decimal=marks[1], date_format=dates, lineterminator="\n")
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    assert_same(cg.read_tracks(path), frame.sort_values(["id", "time"]))


@given(st.integers(0, len(PLAIN)), st.integers(0, 40), st.binary(max_size=4))
def test_damaged_text_gives_finite_fixes_or_a_message(tmp_path_factory, start, lost, noise):
    path, content = tmp_path_factory.getbasetemp() / "damaged.csv", PLAIN.encode()
    path.write_bytes(content[:start] + noise + content[start + lost :])
    try:
        tracks = cg.read_tracks(path)
    except cg.InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert np.isfinite(tracks.to_frame().iloc[:, 2:]).all(axis=None)


@pytest.mark.parametrize(
    ("rows", "option", "value", "expected"),
    [
        ("id,time,lon,lat\na,03/04/2023,1,2", "date_order", "dmy", ("2023-04-03", 1)),
        ("id,time,lon,lat\na,03/04/2023,1,2", "date_order", "mdy", ("2023-03-04", 1)),
        ("id,time,lon,lat\na,23/04/22,1,2", "date_order", "ymd", ("2023-04-22", 1)),
        ("id,time,lon,lat\na,3,1,2", "time_units", "days since 2020-01-01", ("2020-01-04", 1)),
        ("id,time,x,y\na,2023-04-03,1,2", "units", "km", ("2023-04-03", 1000)),
        ("id;time;x_m;y_m\na;2023-04-03;1,250;2", "decimal", "comma", ("2023-04-03", 1.25)),
        ("id;time;x_m;y_m\na;2023-04-03;1,250;2", "decimal", "point", ("2023-04-03", 1250)),
        (
            "id,time,lon a,lon b,lat\na,2023-04-03,1,5,2",
            "columns",
            {"x": "lon b"},
            ("2023-04-03", 5),
        ),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, rows, option, value, expected):
    with pytest.raises(cg.InputError, match=f"observations.{option}"):
        read(rows)
    fix = read(rows, **{option: value}).to_frame().iloc[0]
    assert (fix["time"], fix.iloc[2]) == (pd.Timestamp(expected[0]), expected[1])


def test_every_dropped_row_is_counted(read):
    tracks = read(
        PLAIN
        + "007,2023-04-12 22:00:00,10.125,-54.5\n"
        + "007,2023-04-14 00:00:00,-999,-999\n007,2023-04-14 01:00:00,0,0\n"
        + "007,2023-04-14 02:00:00,NaN,\n007,,10,-54\n,2023-04-14 03:00:00,10,-54\n"
        + "007,2023-04-14 04:00:00,10,-54\n007,2023-04-14 04:00:00,11,-54\n"
    )
    assert_same(tracks)
    assert tracks.dropped == {
        "repeated": 1,
        "with a fill value for a position": 2,
        "without a position": 1,
        "without a time": 1,
        "without an id": 1,
        "at two places at one time": 2,
    }


def test_a_fill_value_that_may_be_real_is_kept():
    rows = pd.DataFrame({"t": [-99999, 0, 5, 9], "x_m": [1, -999, -999, 2], "y_m": [1, 2, -999, 3]})
    assert len(cg.read_tracks(rows, time_units="s")) == 2
    assert len(cg.read_tracks(rows.replace({"t": {0: -99990}}), time_units="s")) == 3


def layouts():
    ids = ("traj", FIXES["id"].unique().astype(object), {"cf_role": "trajectory_id"})
    flat = {name: ("obs", FIXES[name].to_numpy()) for name in ("time", "lon", "lat")}
    square = {name: (("traj", "obs"), values.reshape(3, 4)) for name, (_, values) in flat.items()}
    ragged = xr.Dataset({**flat, "label": ids})
    index = ("obs", np.repeat([0, 1, 2], 4), {"instance_dimension": "traj"})
    program = xr.Dataset(flat).pad(obs=(0, 1), mode="edge").copy(deep=True)
    program["lon"][-1] = -1e34
    return {
        "padded": xr.Dataset(square).pad(obs=(1, 2)).assign(label=ids),
        "one clock": xr.Dataset({**square, "time": ("obs", TIMES), "label": ids}).transpose(),
        "contiguous": ragged.assign(count=("traj", [4, 4, 4], {"sample_dimension": "obs"})),
        "indexed": ragged.assign(owner=index).sortby("time"),
        "drifter program": program.assign(ID=ids[:2], rowsize=("traj", [4, 4, 5])),
        "by attributes": xr.Dataset(
            {
                "a": (*square["lon"], {"standard_name": "longitude"}),
                "b": (*square["lat"], {"standard_name": "latitude"}),
                "c": (*square["time"], {"axis": "T"}),
                "label": ids,
            }
        ),
    }


@pytest.mark.parametrize("layout", layouts())
def test_every_layout_of_a_dataset(read, layout):
    dataset = layouts()[layout]
    assert_same(cg.read_tracks(dataset))
    assert_same(read(bytes(dataset.to_netcdf(engine="netcdf4")), "tracks.nc"))


def test_a_frame_with_or_without_an_index():
    assert_same(cg.read_tracks(FIXES))
    assert_same(cg.read_tracks(FIXES.set_index(["id", "time"])))


def test_parcels_on_a_flat_mesh_is_in_metres(tmp_path):
    pytest.importorskip("zarr")
    pyarrow = pytest.importorskip("pyarrow")
    x, seconds, dims = np.array([[5.0, 15.0]]), np.array([[0.0, 60.0]]), ("trajectory", "obs")
    xr.Dataset(
        {
            "lon": (dims, x, {"units": "degrees_east"}),
            "lat": (dims, 2 * x, {"units": "degrees_north"}),
            "time": (dims, seconds, {"units": "seconds"}),
        },
        {"trajectory": [7]},
        {"parcels_mesh": "flat"},
    ).to_zarr(tmp_path / "a.zarr", consolidated=False)
    table = {"t": pd.to_timedelta(seconds[0], "s"), "x": x[0], "y": 2 * x[0], "particle_id": [7, 7]}
    pytest.importorskip("pyarrow.parquet").write_table(
        pyarrow.table(table, metadata={"parcels_mesh": "flat"}), tmp_path / "a.parquet"
    )
    times = pd.to_datetime(seconds[0], unit="s")
    for name in ("a.zarr", "a.parquet"):
        expected = pd.DataFrame({"id": "7", "time": times, "x": x[0], "y": 2 * x[0]})
        assert_same(cg.read_tracks(tmp_path / name), expected)


def broken_files():
    archive, dataset = io.BytesIO(), layouts()["padded"]
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("tracks.csv", PLAIN)
    grid = xr.Dataset(coords={"lon": [1.0, 2.0], "lat": [3.0, 4.0], "time": TIMES})
    long = dataset.pad(obs=(0, 500)).to_netcdf(engine="netcdf4", format="NETCDF3_64BIT")
    return {
        "empty.csv": (b"", "is empty"),
        "empty.nc": (b"", "is empty"),
        "zeros.csv": (PLAIN + BODY * 200 + "\0" * 9, "zero bytes"),
        "header.csv": (HEADER, "no rows"),
        "cut.csv": (PLAIN[:-15], "cut short"),
        "wide.csv": (PLAIN + "a,2023-04-14,1,5,2,5\n", "header's 4 cells"),
        "prose.txt": ("Dear all\n", "no header"),
        "columns.csv": ("id,time,depth\na,2023-04-14,1\n", "observations.columns.x"),
        "swapped.csv": ("id,time,lon,lat\na,2023-04-14,10,120\n", "not on the globe"),
        "cut.zip": (archive.getvalue()[:-30], "cut short"),
        "cut.csv.gz": (gzip.compress(PLAIN.encode())[:-30], "cut short"),
        "old.xls": (b"\xd0\xcf\x11\xe0" + bytes(50), "Save it as .xlsx"),
        "new.mat": (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        "cut.mat": (b"MATLAB 5.0 MAT-file" + bytes(20), "cut short|matlab"),
        "cut.nc": (bytes(dataset.to_netcdf(engine="netcdf4"))[:2000], "cut short"),
        "classic.nc": (bytes(long)[:20000], "cut short"),
        "text.nc": (PLAIN, "not netCDF"),
        "grid.nc": (bytes(grid.to_netcdf(engine="netcdf4")), "calibration.path"),
        "cut.parquet": (b"PAR1" + bytes(50), "(?i)parquet"),
    }


@pytest.mark.parametrize("name", broken_files())
def test_a_broken_file_gets_one_message(read, name):
    content, expected = broken_files()[name]
    with pytest.raises(cg.InputError, match=expected) as caught:
        read(content, name)
    assert name in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_store_with_pickles_is_not_opened(tmp_path):
    pytest.importorskip("zarr")
    (tmp_path / "id").mkdir()
    (tmp_path / ".zgroup").write_text('{"zarr_format": 2}')
    (tmp_path / "id/.zarray").write_text('{"filters": [{"id": "pickle"}]}')
    with pytest.raises(cg.InputError, match="never loaded"):
        cg.read_tracks(tmp_path)


def test_too_many_fixes_are_refused_before_they_are_loaded(read, monkeypatch):
    vast = (("traj", "obs"), np.broadcast_to(1.0, (10**6, 10**6)))
    with pytest.raises(cg.InputError, match="limit is 10,000,000"):
        cg.read_tracks(xr.Dataset({"lon": vast, "lat": vast, "time": vast}))
    monkeypatch.setattr("cgfilter.io.tracks.table.MOST_FIXES", 11)
    with pytest.raises(cg.InputError, match="12 fixes"):
        read(PLAIN)


def test_bare_times_with_exponents_are_the_models(read):
    tracks = read("id,time,x,y\na,2e-03,1,2\na,4E-3,1,2\n")
    assert (tracks.units, tracks.to_frame()["time"].tolist()) == ("model", [0.002, 0.004])


def test_own_clocks_in_model_units_are_interpolated_but_not_across_gaps(read):
    own = {"a": np.delete(np.arange(12), [4, 5, 6]) * 1e-2, "b": np.arange(11) * 1e-2 + 3e-3}
    rows = [f"{i},{t:.3g},{np.angle(np.exp(3.1j + 1j * t))},0" for i in own for t in own[i]]
    file = on_one_clock(read("\n".join(["id,time,x,y", *rows, "Total,9,9,9"])))
    times, values = file.observations.times.numpy(), file.observations.values.numpy()
    assert values.shape[1] == 4
    assert np.isnan(values[4:7, 0]).all()
    np.testing.assert_allclose(values[1:10, 2], 3.1 + times[1:10])


@pytest.mark.parametrize("name", ["barents.nc", "openoil.nc", "parcels.zarr"])
def test_published_datasets_agree_with_xarray(shared, name):
    path = shared(f"trajectories/{name}")
    if name.endswith("zarr"):
        pytest.importorskip("zarr")
    with xr.open_dataset(path) as dataset:
        expected = dataset[["lon", "lat", "time"]].to_dataframe().reset_index()
    expected, found = expected.dropna(), cg.read_tracks(path)
    expected = expected.drop_duplicates(["trajectory", "time", "lon", "lat"])
    assert len(found.ids) == expected["trajectory"].nunique()
    assert_same_fixes(found, expected[["time", "lon", "lat"]])


@pytest.mark.parametrize(
    ("name", "names", "dates"),
    [
        ("baltic_drifters", "D_number date_UTC Longitude Latitude", "%d-%b-%Y %H:%M:%S"),
        ("bug05_pos", "Device Time Longitude Latitude", "ISO8601"),
        ("seals", "Instrument Timestamp Lon Lat", "ISO8601"),
    ],
)
def test_published_tables_agree_with_pandas(shared, name, names, dates):
    path = shared(f"trajectories/{name}.csv")
    rows = pd.read_csv(path)[names.split()].set_axis(list(FIXES), axis=1).dropna().drop_duplicates()
    rows["time"] = pd.to_datetime(rows["time"], format=dates, utc=True).dt.tz_localize(None)
    found = cg.read_tracks(path)
    assert set(found.ids) == set(rows["id"].astype(str))
    assert_same_fixes(found, rows[["time", "lon", "lat"]])


def assert_same_fixes(tracks, expected):
    found, expected = (
        frame[list(expected)].sort_values(list(expected)) for frame in (tracks.to_frame(), expected)
    )
    assert found["time"].tolist() == expected["time"].tolist()
    np.testing.assert_allclose(found[["lon", "lat"]], expected[["lon", "lat"]], atol=1e-9)


@pytest.mark.parametrize(("name", "given"), [("type", None), ("Buoy Type", None), ("make", "make")])
def test_each_buoy_has_its_type(read, name, given):
    typed = FIXES.assign(**{name: np.repeat(["CODE", "", "SVP"], 4)})
    tracks = read(csv(typed.rename(columns={"id": "Buoy no"})), columns={"type": given})
    assert (tracks.ids, tracks.types) == (("007", "=1+1", "Ærø 1"), ("CODE", "", "SVP"))
    assert cg.read_tracks(tracks.to_frame()).types == tracks.types
    assert cg.read_tracks(typed[:4].drop(columns="id"), columns={"type": given}).ids == ("0",)


@pytest.mark.parametrize("layout", ["padded", "contiguous", "indexed"])
def test_types_in_a_dataset(layout):
    assert cg.read_tracks(layouts()[layout].assign(type=("traj", [*"aba"]))).types == (*"aba",)


def test_a_type_of_message_is_not_a_type_of_buoy():
    assert cg.read_tracks(FIXES.assign(type=["gps", "wave"] * 6)).types is None
    assert cg.read_tracks(FIXES).types is None
