"""Choosing the legs that a place and time is conditioned on."""

import numpy as np
from scipy.spatial import KDTree

from cgfilter.ocean.inputs.legs import Legs

# Each search: how far one step counts, in a buoy's usual hop; the share of the legs that it looks
# among; and the share of the neighbours that are chosen once it is done. Thinned searches reach
# past a tight cluster, or past the many legs of one buoy.
_SEARCHES = (
    (1e4, 1.0, 0.3),  # at that time
    (1.0, 1.0, 0.55),  # just before and after
    (0.1, 0.33, 0.75),  # at that place, within hours or days
    (10.0, 0.1, 0.85),  # further off, at about that time
    (0.2, 0.04, 1.0),  # further off in both
    (1.0, 1.0, 1.0),  # if the thinned legs were too few
)
_PROBES = 9  # of a large group's places, which choose for it


class Neighbours:
    """Searches among `legs`, or among those of them with the indices `among`."""

    def __init__(self, legs: Legs, among: np.ndarray | None = None) -> None:
        among = np.arange(len(legs)) if among is None else among
        hop = max(float(np.sqrt(np.mean(legs.velocity**2) * 2)) * legs.step, 1.0)
        lot = np.random.default_rng(0).random(len(legs))
        self._legs, self._searches = legs, []
        for pace, share, done in _SEARCHES:
            pool = among[lot[among] < share]
            places = np.column_stack([legs.middle[pool], legs.index[pool] * pace * hop])
            self._searches.append((pool, KDTree(places, balanced_tree=False), pace * hop, done))

    def of(self, places: np.ndarray, times: np.ndarray, count: int) -> np.ndarray:
        """Indices (group, count) for groups of `places` (group, place, 2) at `times` (group,).

        The places of a group take turns to choose. With too few legs, all are returned.
        """
        probes = places[:, np.linspace(0, places.shape[1] - 1, _PROBES).astype(int)]
        probes = probes if places.shape[1] > _PROBES else places
        steps = np.broadcast_to(self._legs.step_of(times)[:, None, None], (*probes.shape[:2], 1))
        chosen = np.zeros((len(places), 0), int)
        for pool, tree, pace, done in self._searches:
            wanted = min(round(done * count), len(pool))
            if wanted <= chosen.shape[1]:
                continue
            points, found = np.concatenate([probes, steps * pace], -1), [chosen]
            if probes.shape[1] > 1:
                turns = tree.query(points, range(1, min(wanted, 2 + wanted // 4) + 1))[1]
                found.append(pool[turns].swapaxes(1, 2).reshape(len(places), -1))
            found.append(pool[tree.query(points.mean(1), range(1, wanted + 1))[1]])
            chosen = _first_distinct(np.concatenate(found, 1), wanted)
        return chosen


def _first_distinct(rows: np.ndarray, count: int) -> np.ndarray:
    """The first `count` different entries of each row, in their order."""
    order = rows.argsort(1, kind="stable")
    repeated = np.zeros(rows.shape, bool)
    again = np.diff(np.take_along_axis(rows, order, 1)) == 0
    np.put_along_axis(repeated, order[:, 1:], again, 1)
    return np.take_along_axis(rows, repeated.argsort(1, kind="stable")[:, :count], 1)
