"""Places and times at which a velocity is measured or wanted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Sites:
    """An array of sites, whose shape every field has. A leg's site is its middle.

    Lengths are metres on the survey's plane, and times seconds.
    """

    x: Tensor
    y: Tensor
    time: Tensor
    coriolis: Tensor
    excess: Tensor
    """sqrt(duration^2 - step^2) of a leg that is longer than a step, and otherwise 0."""
    tracer: Tensor
    """Negative for a buoy that is not in the record."""
    kind: Tensor
    """The index of the buoy's type, or -1 if that is unknown."""
    duration: Tensor | None = None
    """Of a leg whose fixes have stated errors. It and the next two are otherwise None."""
    first_error: Tensor | None = None
    """That of each coordinate of the first fix, over the duration: in m/s."""
    last_error: Tensor | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, chosen: Any) -> "Sites":  # noqa: ANN401  # whatever indexes a tensor
        return self.changed(lambda values: values[chosen])

    def changed(self, change: Callable[[Tensor], Tensor]) -> "Sites":
        """With the same `change` of shape to every field."""
        present = {name: values for name, values in vars(self).items() if values is not None}
        return Sites(**{name: change(values) for name, values in present.items()})

    def fixes(self) -> list[tuple[Tensor, Tensor]]:
        """For each end of legs with stated errors: its time, and what it adds to the velocity."""
        if self.duration is None or self.first_error is None or self.last_error is None:
            return []
        half = self.duration / 2
        return [(self.time - half, -self.first_error), (self.time + half, self.last_error)]

    def at(self, time: float) -> "Sites":
        """The same places at one time."""
        return replace(self, time=torch.full_like(self.time, time))


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each of `first` (..., n) less each of `second` (..., m), as (..., n, m) of `dtype`.

    The differences are taken in double precision, so single precision is enough afterwards.
    """

    first: Sites
    second: Sites
    dtype: torch.dtype = torch.float32

    def _difference(self, name: str) -> Tensor:
        first, second = getattr(self.first, name), getattr(self.second, name)
        return (first[..., :, None] - second[..., None, :]).to(self.dtype)

    @cached_property
    def offset(self) -> tuple[Tensor, Tensor]:
        """Metres along x and y."""
        return self._difference("x"), self._difference("y")

    @cached_property
    def squares(self) -> tuple[Tensor, Tensor, Tensor]:
        """xx, xy and yy of the offset."""
        x, y = self.offset
        return x * x, x * y, y * y

    @cached_property
    def delay(self) -> Tensor:
        """The difference in time, with its sign."""
        return self._difference("time")

    @cached_property
    def lag(self) -> Tensor:
        """The difference in time, without its sign."""
        return self.delay.abs()

    @cached_property
    def same_tracer(self) -> Tensor:
        """1 for two sites of one buoy, and otherwise 0."""
        return (self.first.tracer[..., :, None] == self.second.tracer[..., None, :]).to(self.dtype)

    def outer(self, first: Tensor, second: Tensor) -> Tensor:
        """The product of a value at each of the first sites and one at each of the second."""
        return first.to(self.dtype)[..., :, None] * second.to(self.dtype)[..., None, :]
