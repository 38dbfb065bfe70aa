"""Gridded flows and topography in; simulated tracers and flows out, and in again."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import metrics

import cgfilter as cg
from cgfilter.io.gridded import read_flow, read_topography

SIDE = 1e6


def pyqg_output(times=3, points=8):
    """Red noise in time and space, in pyqg's layout."""
    generator, axis = np.random.default_rng(0), (np.arange(points) + 0.5) * SIDE / points
    psi = generator.normal(0, 1e3, (times, 2, points, points))
    for n in range(1, times):
        psi[n] = 0.8 * psi[n - 1] + 0.6 * psi[n]
    return xr.Dataset(
        {name: (("time", "lev", "y", "x"), f * psi) for name, f in (("q", 1e-9), ("p", 1))},
        {"time": ("time", np.arange(times) * 86400.0, {"units": "s"}), "x": axis, "y": axis},
        {"pyqg:beta": 1.5e-11, "pyqg:rd": 15e3, "pyqg:delta": 0.25},
    )


def measured(output, **units):
    """With each named variable in (units, their size in SI, and perhaps a calendar)."""
    for name, (unit, size, *calendar) in units.items():
        attributes = {"units": unit, "calendar": "".join(calendar)}
        output = output.assign({name: (output[name].dims, output[name].values / size, attributes)})
    return output


def upside_down(output, **levels):
    return output.isel(lev=[1, 0]).assign_coords(levels)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda d: d,
        lambda d: d.isel(y=slice(None, None, -1)).transpose("x", "lev", "time", "y"),
        lambda d: d.rename(p="psi", lev="layer", x="X", y="Y"),
        lambda d: d.assign_coords({c: (c, d[c].values / 1e3, {"units": "km"}) for c in "xy"}),
        lambda d: d.assign_coords(time=pd.date_range("2020-01-01", periods=3)),
        lambda d: d.assign_coords(time=xr.date_range("0001-02-29", periods=3, calendar="360_day")),
        lambda d: measured(d, x=("kilometers", 1e3), y=("cm", 0.01), time=("Hours", 3600)),
        lambda d: measured(d, p=("km2 day-1", 1e6 / 86400), time=("days since 1-1-1", 86400)),
        lambda d: measured(d, p=("cm^2/s", 1e-4), x=("grid point", 1), y=("nmi", 1852)),
        lambda d: measured(d, time=("months since 1-1-1", 30 * 86400, "360_day")),
        lambda d: upside_down(d, lev=("lev", [500, 3000], {"positive": "up"})),
        lambda d: upside_down(d, lev=("lev", [3000, 500], {"positive": "down"})),
        lambda d: upside_down(d, height=("lev", [-3000, -500], {"positive": "UP"})),
        lambda d: upside_down(d, lev=[-3000, -500]).rename(lev="z"),
        lambda d: upside_down(d, lev=[2, 1]),
        lambda d: d.assign_coords(lev=("lev", [-500, -3000], {"positive": "up"})),
    ],
)
def test_a_wave_on_a_grid_is_one_coefficient(arrange):
    output, modes = pyqg_output(), cg.Modes(3)
    output["p"] = 0 * output.p + 6 * np.cos(2 * np.pi * (output.x - 2 * output.y) / SIDE + 0.3)
    output["p"][:, 0] = 0
    flow = read_flow(arrange(output), modes)
    expected = 3 * np.exp(0.3j) * ((modes.kx == 1) & (modes.ky == -2)).numpy()
    np.testing.assert_allclose(flow.psi[2, 1], expected, atol=1e-9)
    assert (flow.side, flow.dt, flow.parameter("rd")) == pytest.approx((SIDE, 86400, 15e3))


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda d: d.drop_vars("p"), "stream function"),
        (lambda d: measured(d, p=("Sv", 1)), "p is in 'Sv', which cannot be converted"),
        (lambda d: measured(d, x=("pixels", 1)), "x is in 'pixels'"),
        (lambda d: measured(d, time=("time steps", 1)), "time is in 'time steps'"),
        (lambda d: measured(d, time=("Hz", 1)), "time is in 'Hz'"),
        (lambda d: measured(d, x=("1", 1)), "x has no dimension"),
        (lambda d: d.where(d.x > 1e5), "no coasts"),
        (lambda d: d.isel(x=slice(7)), "square"),
        (lambda d: d.assign_coords(time=[0, 1, 3]), "evenly spaced"),
        (lambda d: d.isel(x=slice(0, 8, 2), y=slice(0, 8, 2)), "Lower the radius to 1"),
    ],
)
def test_unfit_output_is_refused(spoil, expected):
    with pytest.raises(cg.InputError, match=expected):
        read_flow(spoil(pyqg_output()), cg.Modes(3))


def test_pyqg_output_calibrates_tracks_in_metres(tmp_path):
    output, generator = pyqg_output(times=300), np.random.default_rng(1)
    output.to_netcdf(tmp_path / "pyqg.nc")
    x, y = generator.uniform(2e5, 8e5, (2, 10, 1)) + generator.normal(0, 2e3, (2, 10, 6)).cumsum(-1)
    days = np.tile(pd.date_range("2020-01-01", periods=6), 10)
    fixes = pd.DataFrame({"id": np.arange(60) // 6, "time": days, "x_m": x.flat, "y_m": y.flat})
    found = cg.estimate_currents(fixes, calibration=tmp_path / "pyqg.nc", radius=2, min_speed=0)
    fitted, area = found.calibration.flow, SIDE**2 / (2 * np.pi) ** 2
    variance = fitted.covariance[:, 0, 0].real.mean() * (area / 86400) ** 2
    assert float(variance) == pytest.approx(1e6 / 64, rel=0.2)
    assert float(fitted.rates.real.median()) == pytest.approx(np.log(0.8), rel=0.3)
    assert found.maps.x.values.mean() == pytest.approx(SIDE / 2)
    cg.save(found.calibration, tmp_path / "saved.npz")
    again = cg.estimate_currents(fixes, calibration=tmp_path / "saved.npz", min_speed=0)
    np.testing.assert_allclose(again.maps.u, found.maps.u, atol=1e-7)


def test_topography_from_a_file_is_that_of_the_formula(tmp_path, command):
    axis = np.linspace(-np.pi, np.pi, 16, endpoint=False)
    grid = xr.Dataset(coords={"x": axis, "y": axis})
    grid.assign(h=40 * np.cos(grid.x) + 9 * np.sin(grid.x - 2 * grid.y)).to_netcdf("bottom.nc")
    flows = (
        cg.QGFlow(topography=bottom)
        for bottom in (
            read_topography(tmp_path / "bottom.nc", 7),
            lambda x, y: 40 * x.cos() + 9 * (x - 2 * y).sin(),
        )
    )
    psi = torch.full((2, len(cg.Modes(4))), 0.01 + 0j, dtype=torch.complex128)
    torch.testing.assert_close(*(cg.QGSolver(flow, cg.Modes(4), 0.01).step(psi) for flow in flows))
    grid.assign(h=(grid.x * grid.y).assign_attrs(units="m")).to_netcdf("depth.nc")
    code, messages = command("flow.topography_path=depth.nc")
    assert (code, "potential vorticity" in messages) == (1, True)


def test_every_format_holds_the_same_tracks(command):
    pytest.importorskip("zarr")
    pytest.importorskip("pyarrow")
    forms = {
        "csv": ("csv", "multidimensional"),
        "parquet": ("parquet", "multidimensional"),
        "zarr": ("zarr", "indexed"),
        "nc": ("netcdf", "contiguous"),
    }
    frames = []
    for suffix, (kind, layout) in forms.items():
        words = [f"experiment.format={kind}", f"experiment.layout={layout}", f"out={kind}"]
        assert command("experiment=export", "experiment.every=20", *words)[0] == 0
        frames.append(cg.read_tracks(f"{kind}/tracks.{suffix}").to_frame())
        pd.testing.assert_frame_equal(frames[0], frames[-1], atol=1e-9, rtol=0)
    assert len(frames[0]) == 48 * 4


def test_an_export_in_the_models_units_repeats_the_twin(command, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    one_step = "filter=one_step"
    assert command("experiment=export", "experiment.units=model", "out=files")[0] == 0
    assert command(one_step, "out=twin")[0] == 0
    words = ["observations.path=files/tracks.csv", "calibration.path=files/calibration.npz"]
    assert command(one_step, *words, "out=run")[0] == 0
    twin, run = (xr.load_dataset(f"{name}/posterior.nc") for name in ("twin", "run"))
    np.testing.assert_allclose(run.psi_mean, twin.psi_mean, atol=1e-3)
    assert command(one_step, "calibration.path=files/flow.nc", "out=gridded")[0] == 0
    assert metrics("gridded")["rmse"][0] < metrics("twin")["climatology_rmse"][0]


def test_an_untidy_export_in_degrees_comes_back(command):
    assert command("experiment=export", "out=files")[0] == 0
    place, flow = metrics("files"), xr.load_dataset("files/flow.nc")
    fixes = pd.read_csv("files/tracks.csv").sample(frac=0.7, random_state=0)
    ocean = {"periodic": True, "box": place["box"], "centre": place["centre"], "radius": 5}
    maps = cg.estimate_currents(fixes, step=3 * 0.004 * place["time_unit"], **ocean).maps
    truth = flow.psi[:, 0].interp(time=maps.time, x=maps.x, y=maps.y)
    mean = maps.psi_mean[:, 0]
    assert float(((mean - truth) ** 2).mean()) < float((truth**2).mean())
    # In the right units and with the right sign, the truth regresses on a posterior mean by 1.
    assert float((mean * truth).mean() / (mean**2).mean()) == pytest.approx(1, rel=0.25)
    assert float(maps.u_uniform.mean()) == pytest.approx(flow.mean_flows[0], rel=0.5)
