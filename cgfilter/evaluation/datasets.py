"""What a `Scorer` gathered, as labelled arrays."""

import xarray as xr

from cgfilter.evaluation.scores import Scorer

_SERIES = {
    "rmse": "rms error of the posterior mean",
    "spread": "rms posterior standard deviation",
    "climatology_rmse": "rms error of the climatological mean",
    "unresolved_rms": "rms of the truth beyond the retained modes",
    "point_mean": "posterior mean at scores.point",
    "point_truth": "truth at scores.point",
}


def posterior_dataset(scorer: Scorer) -> xr.Dataset:
    """The snapshots: mean, standard deviation and, where known, the truth."""
    view, tallies = scorer.view, scorer.tallies
    dims = ("time", *view.dims)
    fields = {
        "mean": (view.render(tallies["snapshot_mean"]), "posterior mean"),
        "std": (tallies["snapshot_std"], "posterior standard deviation"),
    }
    if "snapshot_truth" in tallies:
        fields["truth"] = (
            view.render(tallies["snapshot_truth"]),
            "truth, as far as it is retained",
        )
    variables = {
        f"{view.name}_{suffix}": (dims, values.float().numpy(), {"long_name": text})
        for suffix, (values, text) in fields.items()
    }
    time = view.times(tallies["time"][tallies["snapshot_index"]])
    return view.describe(xr.Dataset(variables, {"time": time, **view.coordinates()}))


def series_dataset(scorer: Scorer) -> xr.Dataset:
    """The scores at every time, (time, layer)."""
    view, tallies = scorer.view, scorer.tallies
    variables = {
        name: (("time", "layer"), tallies[name].float().numpy(), {"long_name": text})
        for name, text in _SERIES.items()
        if name in tallies
    }
    time = view.times(tallies["time"])
    coordinates = {"time": time, "layer": list(range(view.layers))}
    first = time[scorer.first_scored]
    start = str(first) if time.dtype.kind == "M" else float(first)
    return view.describe(xr.Dataset(variables, coordinates, {"scored_from": start}))
