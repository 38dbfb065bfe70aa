"""The checkpoint of an estimation: all that it has learnt by filtering."""

import time
import zlib
from pathlib import Path

import torch
from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.filter import FilterState
from cgfilter.core.kalman.step import KalmanBelief
from cgfilter.core.observations import Observations
from cgfilter.core.storable import from_tree, to_tree
from cgfilter.io.store.archive import read_archive, write_archive
from cgfilter.qg.topography.innovations import CandidateFilter

_KIND = "checkpoint of an estimation"

State = FilterState[KalmanBelief]


def checksum(*tensors: Tensor) -> int:
    """A number that changes with any entry."""
    return zlib.crc32(b"".join(t.nan_to_num().numpy(force=True).tobytes() for t in tensors))


class Journal:
    """Filters stretch after stretch, and stores the results in `path` every `seconds` or so.

    The rest of the search is quick and repeatable. So a stopped one begins again, and is answered
    from the journal until it reaches the place where it stopped. `subject` describes the search.
    """

    def __init__(
        self, path: str | Path | None, seconds: float, subject: str, device: torch.device
    ) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self._seconds, self._subject, self._saved = seconds, subject, time.monotonic()
        self._checksums: list[int] = []
        self._products: list[Tensor] = []
        self._state: State | None = None
        self._place = 0
        if self._path is None:
            return
        if self._path.exists():
            self._restore(self._path, device)
        elif not self._path.parent.is_dir():
            raise InputError(f"There is no folder {self._path.parent} for the checkpoint.")

    def products(
        self, method: CandidateFilter, state: State, stretch: Observations
    ) -> tuple[State, Tensor]:
        """`method.products`. Of the stored stretches only the last gives its own state."""
        mark = checksum(stretch.times, stretch.values)
        if self._place == len(self._products):
            self._state, products = method.products(state, stretch)
            self._products.append(products)
            self._checksums.append(mark)
            if time.monotonic() - self._saved >= self._seconds:
                self.save()
        elif mark != self._checksums[self._place]:
            raise self._changed("observations")
        assert self._state is not None
        self._place += 1
        return self._state, self._products[self._place - 1]

    def save(self) -> None:
        """Store what is known so far."""
        if self._path is not None:
            tree = {"subject": self._subject, "checksums": self._checksums}
            whole = {"products": torch.stack(self._products), "state": to_tree(self._state)}
            write_archive(self._path, _KIND, tree | whole)
        self._saved = time.monotonic()

    def _restore(self, path: Path, device: torch.device) -> None:
        try:
            tree = read_archive(path, _KIND, device)
        except InputError as error:  # it may be another file of the user's: never overwrite it
            raise InputError(f"{error} Delete it to estimate from the start.") from None
        if tree["subject"] != self._subject:
            raise self._changed("first guess, calibration or unknowns")
        self._checksums, self._products = tree["checksums"], list(tree["products"].cpu())
        self._state = from_tree(tree["state"])

    def _changed(self, what: str) -> InputError:
        return InputError(
            f"The {what} have changed since {self._path} was written. Put the old ones back, or "
            "delete that file to estimate from the start."
        )
