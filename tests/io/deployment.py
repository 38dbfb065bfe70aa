"""A small deployment south and west of Greenwich, which the tests write in many forms."""

import numpy as np
import pandas as pd

TIMES = pd.date_range("2021-09-13 21:30", periods=6, freq="h")
CLEAN = pd.DataFrame(
    [
        (name, time, -57.25 - 0.25 * place - n / 80, -38.5 + 0.125 * place + n / 160)
        for place, name in enumerate(["A1", "B2", "C3"])
        for n, time in enumerate(TIMES)
    ],
    columns=["id", "time", "lon", "lat"],
)
ONE = CLEAN[CLEAN["id"] == "A1"]


def assert_clean(tracks, expected=CLEAN):
    found = tracks.to_frame()
    assert found["id"].tolist() == expected["id"].tolist()
    assert set(tracks.ids) == set(expected["id"])
    assert found["time"].tolist() == expected["time"].tolist()
    np.testing.assert_allclose(found[["lon", "lat"]], expected[["lon", "lat"]], atol=1e-7, rtol=0)
    assert not tracks.dropped
