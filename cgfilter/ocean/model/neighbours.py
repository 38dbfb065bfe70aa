"""Choosing the legs that a place and time is conditioned on."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cgfilter.ocean.inputs.legs import BuoyLegs


class _Round(NamedTuple):
    """One search. A thinned one reaches past a tight cluster, or past the many legs of one buoy."""

    pace: float
    """The distance that one step of time counts as, over what a buoy usually travels in a step."""
    share: float
    """Of the legs, which it looks among."""
    done: float
    """The share of the neighbours that are chosen once it is done."""


_SEARCHES = (
    _Round(pace=1e4, share=1.0, done=0.3),  # at that time
    _Round(pace=1.0, share=1.0, done=0.55),  # just before and after
    _Round(pace=0.1, share=0.33, done=0.75),  # at that place, within hours or days
    _Round(pace=10.0, share=0.1, done=0.85),  # further off, at about that time
    _Round(pace=0.2, share=0.04, done=1.0),  # further off in both
    _Round(pace=1.0, share=1.0, done=1.0),  # if the thinned legs were too few
)
_PROBES = 9  # of a large group's places, which choose for it


class Neighbours:
    """Searches among `legs`, or among those of them with the indices `among`."""

    def __init__(self, legs: BuoyLegs, among: np.ndarray | None = None) -> None:
        among = np.arange(len(legs)) if among is None else among
        speed = float(np.sqrt(np.mean(legs.velocity**2) * 2))  # of both components
        travel = max(speed * legs.step, 1.0)  # metres in a step
        # One draw for each leg thins every search, and the same way for any `among`.
        draw = np.random.default_rng(0).random(len(legs))
        self._legs, self._searches = legs, []
        for pace, share, done in _SEARCHES:
            pool = among[draw[among] < share]
            places = np.column_stack([legs.middle[pool], legs.index[pool] * pace * travel])
            self._searches.append((pool, KDTree(places, balanced_tree=False), pace * travel, done))

    def of(self, places: np.ndarray, times: np.ndarray, count: int) -> np.ndarray:
        """Indices (group, count) for groups of `places` (group, place, 2) at `times` (group,).

        The places of a group take turns to choose. With too few legs, all are returned.
        """
        probes = places
        if places.shape[1] > _PROBES:
            probes = places[:, np.linspace(0, places.shape[1] - 1, _PROBES).astype(int)]
        steps = np.broadcast_to(self._legs.step_of(times)[:, None, None], (*probes.shape[:2], 1))
        chosen = np.zeros((len(places), 0), int)
        for pool, tree, metres_per_step, done in self._searches:
            wanted = min(round(done * count), len(pool))
            if wanted <= chosen.shape[1]:
                continue
            points = np.concatenate([probes, steps * metres_per_step], -1)
            found = [chosen]
            if probes.shape[1] > 1:
                turns = min(wanted, 2 + wanted // 4)  # over an even share, as choices overlap
                _, nearest = tree.query(points, range(1, turns + 1))
                # Every probe's first choice, then every probe's second, and so on.
                found.append(pool[nearest].swapaxes(1, 2).reshape(len(places), -1))
            # The probes may have chosen the same legs, so the group's middle fills the rest.
            _, nearest = tree.query(points.mean(1), range(1, wanted + 1))
            found.append(pool[nearest])
            chosen = _first_distinct(np.concatenate(found, 1), wanted)
        return chosen


def _first_distinct(rows: np.ndarray, count: int) -> np.ndarray:
    """The first `count` different entries of each row, in their order."""
    order = rows.argsort(1, kind="stable")
    repeated = np.zeros(rows.shape, bool)
    again = np.diff(np.take_along_axis(rows, order, 1)) == 0
    np.put_along_axis(repeated, order[:, 1:], again, 1)
    repeats_last = repeated.argsort(1, kind="stable")
    return np.take_along_axis(rows, repeats_last[:, :count], 1)
