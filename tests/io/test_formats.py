"""A format of tracks is one module, which is found in its folder."""

import gzip
import sys

import pandas as pd
import pytest

import cgfilter as cg
from cgfilter.io.tracks import formats

FIXES = pd.DataFrame(
    {"id": "a", "time": pd.to_datetime(["2023-04-12", "2023-04-13"]), "lon": [1.5, 2], "lat": 3.0}
)

OWN_FORMAT = """
import pandas as pd

from cgfilter.io.datasets import intact, match_file
from cgfilter.io.tracks.table import select

NAME = "a format of my own"

def recognise(source):
    return match_file(source, suffixes=(".mine",))

def read(source, given):
    with intact(NAME):
        return select(pd.read_csv(source, sep="~", dtype=str), given)
"""


@pytest.fixture
def one_more_format(tmp_path, monkeypatch):
    modules = {"mine": OWN_FORMAT}
    (folder := tmp_path / "formats").mkdir()
    for name, code in modules.items():
        (folder / f"{name}.py").write_text(code)
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(folder)])
    yield
    for name in modules:
        sys.modules.pop(f"{formats.__name__}.{name}", None)


def assert_read(path, **options):
    assert cg.read_tracks(path, **options).to_frame().values.tolist() == FIXES.values.tolist()


def test_a_new_module_is_a_new_format(tmp_path, request):
    path = tmp_path / "a.mine"
    FIXES.rename(columns={"lon": "a"}).to_csv(path, sep="~", index=False)
    with pytest.raises(cg.InputError):
        cg.read_tracks(path, columns={"x": "a"}, units="degrees")
    request.getfixturevalue("one_more_format")
    assert_read(path, columns={"x": "a"}, units="degrees")


def test_a_container_reads_what_it_holds_in_any_format(tmp_path):
    contents = {
        "a.csv.gz": FIXES.to_csv(index=False).encode(),
        "a.nc.gz": FIXES.to_xarray().to_netcdf(engine="netcdf4"),
    }
    for name, content in contents.items():
        (tmp_path / name).write_bytes(gzip.compress(content))
        assert_read(tmp_path / name)


@pytest.mark.parametrize("name", ["a.csv", "a.nc", "a.parquet", "a"])
def test_content_counts_for_more_than_a_name(tmp_path, name):
    FIXES.to_xarray().to_netcdf(tmp_path / name, engine="netcdf4")
    assert_read(tmp_path / name)
    pytest.importorskip("pyarrow")
    FIXES.to_parquet(tmp_path / name)
    assert_read(tmp_path / name)


def test_what_no_format_recognises_is_told_the_formats(tmp_path, one_more_format):
    (tmp_path / "a.bin").write_bytes(bytes(range(256)))
    for source, fix in ((tmp_path / "a.bin", "as CSV"), (3, "not int")):
        with pytest.raises(cg.InputError, match=f"Parquet.*of my own.*{fix}"):
            cg.read_tracks(source)
