"""A twin experiment by way of an untidy CSV: python benchmarks/drifters_twin.py [OVERRIDE ...]"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import cgfilter as cg
from cgfilter.cli.main import main

MISSING = 0.3


def untidy(source: Path, target: Path, generator: np.random.Generator) -> None:
    """Each tracer reports every 1 to 3 steps; 30% of that is lost, and the rest is shuffled."""
    fixes = pd.read_csv(source, parse_dates=["time"])
    due = np.cumsum(generator.integers(1, 4, len(fixes))) - 1
    fixes = fixes.iloc[due[due < len(fixes)]].sample(frac=1 - MISSING, random_state=generator)
    fixes = pd.concat([fixes, fixes.head(50)]).assign(lon=lambda rows: rows.lon % 360)
    fixes = fixes.rename(columns={"id": "Buoy", "time": "Date", "lon": "LON", "lat": "LAT"})
    fixes[["Date", "LAT", "LON", "Buoy"]].to_csv(
        target, sep=";", decimal=",", date_format="%d-%b-%Y %H:%M:%S", index=False
    )


def on_grid_of(maps: xr.Dataset, flow: xr.Dataset, radius: int) -> xr.DataArray:
    """The true stream function on the maps' wavenumbers, points and times."""
    side = float(flow.x[1] - flow.x[0]) * flow.sizes["x"]
    k = np.arange(-radius, radius + 1)

    def waves(metres: xr.DataArray) -> np.ndarray:
        return np.exp(2j * np.pi / side * np.outer(k, metres))

    spectrum = waves(flow.y).conj() @ flow.psi.values @ waves(flow.x).conj().T / flow.x.size**2
    psi = waves(maps.y).T @ (spectrum * (k**2 + k[:, None] ** 2 <= radius**2)) @ waves(maps.x)
    return xr.DataArray(psi.real, {"time": flow.time}, flow.psi.dims).interp(time=maps.time)


def rms(error: xr.DataArray) -> str:
    """By layer: the time mean of the spatial rms, in m2/s; a dash if it is not informed."""
    by_layer = np.sqrt((error**2).mean(["y", "x"])).mean("time")
    return "".join(f"{value:8.0f}".replace("nan", "  -") for value in by_layer.values)


def measure() -> None:
    """Print the table."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "twin")
        main(["experiment=export", "steps=750", *sys.argv[1:], f"out={out}"])
        untidy(out / "tracks.csv", out / "untidy.csv", np.random.default_rng(0))
        place = json.loads((out / "metrics.json").read_text())
        flow = xr.load_dataset(out / "flow.nc")
        ocean = {"periodic": True, "box": place["box"], "centre": place["centre"], "depths": [1, 1]}
        print(f"{'':14}   upper   lower   held-out skill")
        for name, calibration in (("tracks alone", None), ("true flow", flow)):
            found = cg.estimate_currents(out / "untidy.csv", calibration=calibration, **ocean)
            truth, drift = on_grid_of(found.maps, flow, 8), float(found.maps.u_uniform.mean())
            error = (found.maps.psi_mean - truth).where(found.maps.layer_informed)
            print(f"{name:14}{rms(error)}   {found.scores['skill']:.3f}")
            print(f"{'  its spread':14}{rms(found.maps.psi_std)}")
            print(f"  inflation {found.calibration.inflation:g}, uniform current {drift:.4f} m/s")
        print(f"{'climatology':14}{rms(truth - truth.mean('time'))}")


if __name__ == "__main__":
    measure()
