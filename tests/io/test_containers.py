"""Deployments in several files, in archives, in workbooks and in MATLAB's files."""

import bz2
import gzip
import lzma
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from deployment import CLEAN, TIMES, assert_clean

import cgfilter as cg

BUOYS = {name: rows.drop(columns="id") for name, rows in CLEAN.groupby("id")}
TEXT = CLEAN.to_csv(index=False).encode()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A file for each buoy, and what else is found in such a folder."""
    monkeypatch.chdir(tmp_path)
    Path("buoys").mkdir()
    for name, rows in BUOYS.items():
        rows.to_csv(f"buoys/{name}.csv", index=False)
    Path("buoys/README.txt").write_text("Three buoys.\n")
    Path("buoys/metadata.csv").write_text("id,colour,drogue\nA1,red,1\n")
    Path("buoys/._A1.csv").write_bytes(bytes(9))


@pytest.mark.parametrize(
    "source", ["buoys", "buoys/*", "**/[A-C]?.csv", [Path(f"buoys/{name}.csv") for name in BUOYS]]
)
def test_each_file_is_a_buoy(source):
    assert_clean(cg.read_tracks(source))


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "xztar"])
def test_an_archive_is_a_folder(kind):
    tracks = cg.read_tracks(shutil.make_archive("all", kind, base_dir="buoys"))
    assert_clean(tracks)
    assert tracks.notes == ("There are no tracks in 'README.txt', 'metadata.csv'.",)


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_a_compressed_file(library):
    Path("a.csv.z").write_bytes(library.compress(TEXT))
    assert_clean(cg.read_tracks("a.csv.z"))


def test_the_files_may_differ_in_format():
    for name in ("A1", "B2"):
        Path(f"buoys/{name}.csv").unlink()
    BUOYS["A1"].to_csv("buoys/A1.txt.gz", sep=";", decimal=",")
    BUOYS["B2"].to_xarray().to_netcdf("buoys/B2.nc")
    assert_clean(cg.read_tracks("buoys"))


def test_folders_name_the_buoys_if_the_files_do_not():
    for name, rows in BUOYS.items():
        Path(name).mkdir()
        rows.to_csv(f"{name}/gps.csv")
    assert_clean(cg.read_tracks("*/gps.csv"), CLEAN.assign(id=CLEAN["id"] + "/gps"))


@pytest.mark.parametrize("ids", [1, range(6)], ids=["the same id", "a row counter"])
def test_ids_that_come_again_in_each_file(ids):
    for name, rows in BUOYS.items():
        rows.assign(id=ids).to_csv(f"buoys/{name}.csv", index=False)
    assert_clean(cg.read_tracks("buoys"))


def test_downloads_that_overlap_keep_their_ids_and_settle_each_others_dates():
    early = CLEAN.assign(time=CLEAN["time"] - pd.Timedelta(days=1))
    for name, rows in {"a": early[early.index % 6 < 3], "b": early[early.index % 6 > 1]}.items():
        rows.to_csv(f"{name}.csv", date_format="%d/%m/%Y %H:%M")
    tracks = cg.read_tracks("?.csv")
    assert tracks.to_frame()["time"].tolist() == early["time"].tolist()
    assert (tracks.ids, tracks.dropped) == (tuple(BUOYS), {"repeated": 3})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,Breite,Laenge\n2021-09-14,1,2\n", "buoys: D4.csv: There is no column.*pattern"),
        ("time,x_m,y_m\n2021-09-14,1,2\n", "A1 is in degrees, but D4 in metres"),
        ("Time (local),lon,lat\n2021-09-14 01:00,1,2\n", "D4.*time_zone"),
    ],
)
def test_a_buoy_is_never_left_out_silently(text, expected):
    Path("buoys/D4.csv").write_text(text)
    with pytest.raises(cg.InputError, match=expected):
        cg.read_tracks("buoys")


def test_an_archive_writes_nothing_outside_its_scratch_folder(tmp_path):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr(f"{'../' * 9}{tmp_path}/out.csv", TEXT)
    assert_clean(cg.read_tracks("a.zip"))
    assert not Path("out.csv").exists()


def test_limits_hold_after_unpacking_and_over_all_files(monkeypatch):
    Path("a.gz").write_bytes(gzip.compress(gzip.compress(TEXT * 100)))
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", TEXT * 100)
    CLEAN.to_excel("a.xlsx")
    scipy.io.savemat("a.mat", {"x": np.ones(999)}, do_compression=True)
    for module in ("containers", "formats.workbook", "formats.matlab"):
        monkeypatch.setattr(f"cgfilter.io.tracks.{module}.MOST_UNPACKED", 5000)
    for name in ("a.gz", "a.zip", "a.xlsx", "a.mat"):
        with pytest.raises(cg.InputError, match="Unpacked, it passes the limit"):
            cg.read_tracks(name)
    monkeypatch.setattr("cgfilter.io.tracks.table.MOST_FIXES", 17)
    with pytest.raises(cg.InputError, match="18 fixes"):
        cg.read_tracks("buoys")


def test_a_workbook_with_a_title_and_a_sheet_for_each_buoy():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the cruise"])
    for name, rows in BUOYS.items():
        sheet = book.create_sheet(name)
        for row in ([f"Buoy {name}"], [], [None, "Date", "Time", "Lon", "Lat", "Remark"]):
            sheet.append(row)
        for time, lon, lat in rows.itertuples(index=False):
            sheet.append([None, time.date(), time.time(), lon, lat])
    book.save("a.xlsx")
    assert_clean(cg.read_tracks("a.xlsx"))


def test_a_workbook_whose_dates_lost_their_format():
    days = (CLEAN["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    CLEAN.assign(time=days).to_excel("a.xlsx")
    assert_clean(cg.read_tracks("a.xlsx"))


def matlab_files():
    days = ((TIMES - pd.Timestamp("2021-09-13")) / pd.Timedelta(days=1)).to_numpy() + 738412
    lon, lat = (CLEAN[name].to_numpy().reshape(3, 6) for name in ("lon", "lat"))
    names = np.array(list(BUOYS), dtype=object)

    def cell(rows):
        cells = np.empty(3, object)
        cells[:] = list(rows)
        return cells

    each = [{"time": days, "lon": x, "lat": y} for x, y in zip(lon, lat, strict=True)]
    fields = [(key, object) for key in ("name", "time", "lon", "lat")]
    structs = [(name, *own.values()) for name, own in zip(names, each, strict=True)]
    vectors = {"id": names.repeat(6), "time": np.tile(days, 3), "lon": lon.flat[:]}
    return {
        "vectors": {**vectors, "lat": lat.flat[:], "readme": "three buoys"},
        "a column for each": {"t": days, "lon": lon.T, "lat": lat.T, "names": names},
        "a row for each": {
            "d": {"time": np.tile(days, (3, 1)), "lon": lon, "lat": lat, "id": names}
        },
        "cells": {"time": cell([days] * 3), "lon": cell(lon), "lat": cell(lat), "id": names},
        "a struct array": {"drifter": np.array(structs, dtype=fields)},
        "a struct for each": dict(zip(BUOYS, each, strict=True)),
    }


@pytest.mark.parametrize("layout", matlab_files())
def test_matlab(layout):
    scipy.io.savemat("a.mat", matlab_files()[layout], do_compression=True)
    assert_clean(cg.read_tracks("a.mat"))


def test_the_shared_untidy_forms_are_all_the_clean_one(shared):
    clean = cg.read_tracks(shared("untidy/clean.csv")).to_frame()
    for path in shared("untidy").iterdir():
        numbered = clean.assign(id=clean["id"].map({"B7": "0", "B8": "1", "B9": "2"}))
        assert_clean(cg.read_tracks(path), numbered if "ragged" in path.name else clean)


@pytest.mark.parametrize("form", ["frame", "dataset", "matlab"])
@pytest.mark.parametrize("with_minutes", [True, False])
def test_the_time_of_the_fix_in_parts(form, with_minutes):
    times = pd.date_range("2023-04-24", periods=2, freq="h")
    parts = ["year", "month", "day", "hour", *["minute"] * with_minutes]
    columns = {f"fix_{part}": getattr(times, part).to_numpy() for part in parts}
    frame = pd.DataFrame(columns | {"lon": [1.1, 1.2], "lat": [40.1, 40.2]})
    scipy.io.savemat("parts.mat", frame.to_dict("list"))
    source = {"frame": frame, "dataset": frame.to_xarray(), "matlab": "parts.mat"}[form]
    assert list(cg.read_tracks(source).to_frame()["time"]) == list(times)


def test_a_workbook_says_that_its_columns_were_known_by_their_layout():
    book = openpyxl.Workbook()
    for step in range(4):
        book.active.append([7, 4, 24 + step / 4, 2023, 40.1 + step / 10, 10.1, *[1.5] * 7])
    book.save("headless.xlsx")
    assert "buoydata.dat" in cg.read_tracks("headless.xlsx").notes[0]
