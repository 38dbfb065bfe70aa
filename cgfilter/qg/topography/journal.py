"""The checkpoint of an estimation: all that it has learnt by filtering."""

from pathlib import Path

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.filter_state import FilterState
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.observations import Observations
from cgfilter.core.storable import from_tree, to_tree
from cgfilter.io.store.checkpoint import Checkpoint, checksum
from cgfilter.qg.topography.innovations import CandidateFilter

_KIND = "checkpoint of an estimation"

State = FilterState[KalmanBelief]


class Journal:
    """Filters stretch after stretch, and stores the results in `path` every `seconds` or so.

    The rest of the search is quick and repeatable. So a stopped one begins again, and is answered
    from the journal until it reaches the place where it stopped. `subject` describes the search.
    """

    def __init__(
        self, path: str | Path | None, seconds: float, subject: str, device: torch.device
    ) -> None:
        self._subject = subject
        self._checkpoint: Checkpoint | None = None
        self._checksums: list[int] = []
        self._products: list[Tensor] = []
        self._state: State | None = None
        self._place = 0
        if path is not None:
            self._checkpoint = Checkpoint(Path(path).expanduser(), _KIND, seconds)
            self._restore(self._checkpoint, device)

    def products(
        self, method: CandidateFilter, state: State, stretch: Observations
    ) -> tuple[State, Tensor]:
        """`method.products`. Of the stored stretches only the last gives its own state."""
        mark = checksum(stretch.times, stretch.values)
        if self._place == len(self._products):
            self._state, products = method.products(state, stretch)
            self._products.append(products)
            self._checksums.append(mark)
            if self._checkpoint and self._checkpoint.due:
                self.save()
        elif self._checkpoint and mark != self._checksums[self._place]:
            raise self._checkpoint.changed()
        assert self._state is not None
        self._place += 1
        return self._state, self._products[self._place - 1]

    def save(self) -> None:
        """Store what is known so far."""
        if self._checkpoint is not None:
            tree = {"subject": self._subject, "checksums": self._checksums}
            whole = {"products": torch.stack(self._products), "state": to_tree(self._state)}
            self._checkpoint.write(tree | whole)

    def _restore(self, checkpoint: Checkpoint, device: torch.device) -> None:
        if not checkpoint.path.parent.is_dir():
            raise InputError(f"There is no folder {checkpoint.path.parent} for the checkpoint.")
        if (tree := checkpoint.read(device, ours=False)) is None:
            return
        if tree["subject"] != self._subject:
            raise checkpoint.changed("first guess, calibration or unknowns")
        self._checksums, self._products = tree["checksums"], list(tree["products"].cpu())
        self._state = from_tree(tree["state"])
