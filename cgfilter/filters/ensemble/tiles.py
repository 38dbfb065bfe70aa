"""The division of a large state into tiles, each corrected by the observations around it."""

import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

_REACH = 3.2  # widths, beyond which a Gaussian taper is under 1%
_TILE_RADIUS = 0.75  # of that reach: smaller tiles repeat work, and larger ones solve more
_SMALLEST_TILE = 32  # variables
_FEW_VALUES = 256  # which one Kalman update takes faster than any tiles would
_BATCH_ENTRIES = 2**19  # of the matrices of tiles that are worked on together: they fit the cache
MOST_VALUES = 2048
"""In one Kalman update, whose cost is their cube."""


class Tiles(NamedTuple):
    """Indices of the variables and of the observed values of each tile."""

    variables: Tensor
    """(tile, variable); some may be repeated, so that all tiles are alike."""
    values: Tensor
    """(tile, value), in increasing order, so that neighbouring tiles take the same square root."""
    slots: Tensor
    """(all variables,): where each is in the flattened `variables`."""

    @classmethod
    def of(cls, variables: Tensor, values: Tensor, width: float) -> "Tiles":
        """For variables and values at these places on the host, and a taper of this `width`."""
        index = torch.arange(len(variables), device="cpu")[None]
        whole = cls(index, torch.arange(len(values), device="cpu")[None], index[0])
        if len(values) <= _FEW_VALUES:
            return whole
        reach = _REACH * width
        while True:  # halve the tiles until they are small beside the taper
            points = variables[index]
            centres = points.mean(1)
            radii = (points - centres[:, None]).norm(dim=-1).amax(1)
            if radii.median() <= _TILE_RADIUS * reach or index.shape[1] < 2 * _SMALLEST_TILE:
                break
            index = _halved(index, points)

        # Each tile takes as many of its nearest values as the most crowded one has within reach.
        tree = KDTree(values.numpy())
        counts = tree.query_ball_point(centres.numpy(), (radii + reach).numpy(), return_length=True)
        count = min(max(int(counts.max()), 1), MOST_VALUES)
        if len(values) <= MOST_VALUES and len(index) * count**2 >= len(values) ** 2:
            return whole  # the tiles' matrices together would be no smaller
        nearest = torch.from_numpy(tree.query(centres.numpy(), count)[1]).view(len(index), count)
        slots = torch.empty_like(whole.slots)
        # NumPy settles a repeated variable by its last place, where PyTorch promises none.
        slots.numpy()[index.flatten().numpy()] = range(index.numel())
        return cls(index, nearest.sort().values, slots)

    def to(self, device: torch.device) -> "Tiles":
        """On this `device`."""
        return Tiles(*(index.to(device) for index in self))

    def batches(self) -> list[slice]:
        """The runs of tiles that are worked on together."""
        each = self.values.shape[1] * max(self.values.shape[1], self.variables.shape[1])
        run = math.ceil(_BATCH_ENTRIES / each)
        return [slice(start, start + run) for start in range(0, len(self.values), run)]


def _halved(index: Tensor, points: Tensor) -> Tensor:
    """Each tile cut in two across its longest side."""
    longest = (points.amax(1) - points.amin(1)).argmax(-1)
    along = points.take_along_dim(longest[:, None, None], -1)[..., 0]
    ordered = index.take_along_dim(along.argsort(dim=1, stable=True), 1)
    half = math.ceil(index.shape[1] / 2)
    return torch.cat([ordered[:, :half], ordered[:, -half:]])
