"""experiment=inspect says how a file was understood."""

from pathlib import Path

import numpy as np
import pytest
from helpers import metrics

from cgfilter.cli.main import main

ROWS = """ID,Device Name,Time (UTC-4),Lat,N/S,Longitude (°W),battery
1,$<b>[red]\\x$,2021-09-14 02:00,10,S,179.995,12
2,$<b>[red]\\x$,2021-09-14 03:00,10,S,180.005,12
3,$<b>[red]\\x$,2021-09-14 04:00,,,,12
"""


def test_it_prints_what_was_read_and_draws_it(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(ROWS, encoding="utf-8")
    main(["experiment=inspect", f"observations.path={tmp_path}/a.csv", f"out={tmp_path}/out"])
    printed = " ".join(capsys.readouterr().out.split())
    for fact in (
        "id 'Device Name'",
        "time zone UTC-4",
        "positive to the west",
        "not used 'ID', 'battery'",
        "2021-09-14 06:00:00 to 2021-09-14 07:00:00 UTC",
        "179.9950°E to 179.9950°W, 10.0000°S to 10.0000°S",
        "median speed 0.305 m/s",  # 0.01° of the parallel at 10° is 1,096 m
        "dropped 1 without a position",
        "$<b>[red]\\x$",
    ):
        assert fact in printed
    assert (tmp_path / "out/figures/tracks.png").stat().st_size > 5000
    assert "<b>" not in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("no_pictures")
def test_it_takes_lists_patterns_and_the_authors_layout(command):
    for name in "ab":
        Path(f"{name}.csv").write_text("local time,lon,lat\n2021-09-14 02:00,1,2\n")
    np.savez("c.npz", xt=np.zeros((2, 5)), yt=np.ones((2, 5)))
    for n, path in enumerate(("[a.csv,b.csv]", "*.csv", "c.npz")):
        words = f"observations.path={path}", "observations.time_zone=UTC-4", f"out={n}"
        assert command("experiment=inspect", *words) == (0, "")
        assert metrics(str(n))["tracers"] == 2
    code, message = command("experiment=inspect")
    assert (code, "observations.path" in message) == (1, True)
