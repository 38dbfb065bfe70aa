"""Running a page's Python. As a script, it runs the README's three uses in the working folder."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

ROOT = Path(__file__).parents[1]


def blocks(text, languages):
    return re.findall(rf"^```(?:{languages})\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def write_buoys():
    hour, buoy = (axis.ravel() for axis in np.mgrid[:12, :4])
    time = pd.Timestamp("2023-04-24T12:00") + pd.to_timedelta(hour, "h")
    lon, lat = 10 + buoy / 20 + hour / 100, 55 + np.sin(hour / 4 + buoy) / 50
    pd.DataFrame({"id": buoy, "time": time, "lon": lon, "lat": lat}).to_csv(
        "buoys.csv", index=False
    )


def write_model_output():
    """Two months of a few waves about the buoys, which weaken with depth."""
    axes = {
        "time": np.arange(60),
        "depth": [5.0, 100.0],
        "lat": np.linspace(54.7, 55.3, 7),
        "lon": np.linspace(9.6, 10.6, 7),
    }
    day, depth, lat, lon = (x[..., None] for x in np.meshgrid(*axes.values(), indexing="ij"))
    k, m, frequency, phase = np.random.default_rng(0).normal(size=(4, 12)) * [[5], [8], [0.4], [9]]
    waves = 0.008 * np.exp(-depth / 200) * np.cos(k * lon + m * lat - frequency * day + phase)
    axes["time"] = pd.date_range("2022-01-01", periods=60)
    velocities = {"u": (list(axes), waves @ -m), "v": (list(axes), waves @ k)}
    xr.Dataset(velocities, axes).to_netcdf("model.nc")


def run_python(text, title):
    """The names that its blocks define, and the values that they print."""
    write_buoys()
    write_model_output()
    names, printed = {"print": lambda *values: printed.extend(values)}, []
    exec(compile("\n".join(blocks(text, "python")), title, "exec"), names)
    return names, printed


if __name__ == "__main__":
    names, _ = run_python((ROOT / "README.md").read_text(encoding="utf-8"), "README.md")
    assert ROOT / "cgfilter" not in Path(names["cg"].__file__).parents, "This is the checkout."
    command = Path(sys.executable).with_name("cgfilter")
    uses = {
        "twin": ["steps=100"],
        "model": ["model=lorenz96", "filter=ensemble", "steps=100"],
        "drifters": ["observations.path=buoys.csv", "calibration.path=model.nc"],
    }
    for out, words in uses.items():
        subprocess.run([command, *words, f"out={out}"], check=True)
        assert Path(out, "report.html").stat().st_size > 0
