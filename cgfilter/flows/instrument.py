"""The interface of everything that observes a flow."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.observations import Step
from cgfilter.core.tensors import normal
from cgfilter.flows.modes import Modes
from cgfilter.flows.readings import DenseReadings, Operator
from cgfilter.flows.scales import Scales


class Measurement(NamedTuple):
    """What an instrument says of the flow at the start of a step. Tensors are (*batch, size)."""

    values: Tensor
    """Its readings, with noise; 0 where one is missing."""
    weights: Tensor
    """One over the deviation of that noise; 0 where a value is missing."""
    duration: float | Tensor = 1.0
    """What the recorded change was divided by, if the values are rates."""
    where: Tensor | None = None
    """What the `operator` is taken at, if not the instrument's values at the start."""


class Look(NamedTuple):
    """The circumstances of a `Measurement`."""

    step: Step
    """With the instrument's own values only."""
    scales: Scales | None = None
    """The flow's, if the filter allows for the length of the step."""
    delay: float = 0.0
    """How long after the step's start the filter's state is."""


class Instrument(ABC):
    """Something that observes the top layer, by `size` values at each time.

    A fixed instrument needs only `size`, `noise` and `weights`, and `places` to serve an ensemble
    filter and the error maps. The other methods follow from those, and are there to be made faster
    or to let it move.
    """

    noise: float | Tensor
    """The standard deviation of each value."""

    @property
    @abstractmethod
    def size(self) -> int | None:
        """The number of values at one time; None for as many as the observations have left."""

    def weights(self, modes: Modes) -> Tensor:
        """How its values follow from the top layer: value r is Re(sum_k weights[r, k] psi[k]).

        Args:
            modes: Those of psi. `Modes.point_weights` gives the rows that evaluate it at points.

        Returns:
            Complex (size, mode).
        """
        raise NotImplementedError(f"{type(self).__name__} must define weights(modes).")

    def places(self, values: Tensor) -> Tensor:
        """Where its values are taken.

        Args:
            values: (*batch, size).

        Returns:
            The x and y of each, (*batch, size, 2); NaN for one that has no place.
        """
        return values.new_full((*values.shape, 2), torch.nan)

    def summary(self, size: int) -> str:
        """A few words for a report.

        Args:
            size: The number of values that it gives at a time.

        Returns:
            Such as "16 values of Altimeter".
        """
        return f"{size} values of {type(self).__name__}"

    def known(self, modes: Modes) -> int:
        """How many leading entries of the state its values are, without noise."""
        return 0

    def operator(self, modes: Modes, other: Tensor) -> Operator:
        """The map from the top layer to what is measured, for tensors like `other`."""
        return DenseReadings(self.weights(modes), other)

    def measurement(self, look: Look) -> Measurement:
        """From its own values at the two ends of a step."""
        before = look.step.before
        weights = before.isfinite().to(before.dtype) / self.noise
        return Measurement(before.nan_to_num(), weights)

    def information(self, modes: Modes) -> Tensor:
        """What one value of unit noise tells about each mode on average, float64 (mode,)."""
        weights = self.weights(modes).to("cpu", torch.complex128)
        return weights.abs().square().mean(0) / 2  # shared by the real and the imaginary part

    def fields(self, modes: Modes) -> Tensor:
        """What it reads at each of its `places`, as factors on psi: complex128 (field, mode).

        They shape the map of the error around it. The default is psi itself.
        """
        return torch.ones(1, len(modes), dtype=torch.complex128, device="cpu")

    def averaged_noise(self, duration: float, dt: float) -> float | Tensor:
        """The variance of the noise in the mean of a value over `duration`, read every `dt`."""
        return self.noise**2 * min(dt / duration, 1.0)

    def simulate(
        self, modes: Modes, psi: Tensor, positions: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Its values in a twin experiment, with their noise.

        Args:
            modes: Those of `psi`.
            psi: The top layer's coefficients, complex (time, mode).
            positions: The tracers', (time, 2 tracers).
            generator: For the noise.

        Returns:
            (time, size).
        """
        values = self.operator(modes, psi).at(positions)(psi)
        return values + self.noise * normal(values.shape, values, generator)
