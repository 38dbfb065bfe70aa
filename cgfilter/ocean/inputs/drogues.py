"""Buoys that have lost their drogues: they ride at the surface, and slip with the wind."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cgfilter.io.tracks.record import Tracks

UNDROGUED = "undrogued"
"""The last word of the type of a buoy without its drogue."""


def split_at_loss(tracks: Tracks) -> Tracks:
    """Make the undrogued part of each track a tracer of its own, with the same id.

    That tracer is at the surface, and its type ends in `UNDROGUED`. A fix of unknown status has
    that of the one before it.
    """
    if "drogued" not in tracks.along:
        return tracks
    status = pd.Series(tracks.along["drogued"]).groupby(tracks.tracer).ffill()
    lost = (status == 0).to_numpy()
    if not lost.any():
        return tracks
    # Buoy n has the part 2 n with its drogue and 2 n + 1 without; those that occur are renumbered.
    parts, tracer = np.unique(2 * tracks.tracer + lost, return_inverse=True)
    buoys, undrogued = np.divmod(parts, 2)
    kinds = tracks.types or [""] * len(tracks.ids)
    types = [
        f"{kinds[buoy]} {UNDROGUED}".strip() if off else kinds[buoy]
        for buoy, off in zip(buoys, undrogued, strict=True)
    ]
    along = {name: values for name, values in tracks.along.items() if name != "drogued"}
    if "depth" in along:
        along["depth"] = np.where(lost, 0.0, along["depth"])
    note = (
        f"Buoys without a drogue for some or all of the record: {undrogued.sum():,}. Their "
        f"{lost.sum():,} fixes from then count as a kind of buoy of its own, {UNDROGUED}."
    )
    split = replace(
        tracks,
        ids=tuple(tracks.ids[buoy] for buoy in buoys),
        tracer=tracer,
        types=tuple(types),
        along=along,
        notes=(*tracks.notes, note),
    )
    return split.take(np.argsort(tracer, kind="stable"))
