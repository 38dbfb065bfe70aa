"""What multi-step assimilation carries from one observation to the next."""

from dataclasses import dataclass

from torch import Tensor

from cgfilter.core.filter_state import FilterState
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.storable import storable
from cgfilter.filters.multi_step.regression import Regression

Beliefs = tuple[KalmanBelief, ...]


@storable("multi_step_belief")
@dataclass(frozen=True, eq=False)
class MultiStepBelief:
    """Each step's belief at the last `settled` time, and the observations since."""

    settled: FilterState[Beliefs]
    sizes: tuple[int, ...]
    """The variables in each hidden layer."""
    seed: int
    window: int
    """The steps that are sampled at a time."""
    times: tuple[float, ...] = ()
    values: tuple[Tensor, ...] = ()
    paths: tuple[Tensor, ...] | None = None
    """In forward sampling, where the real paths of each step but the last now stand."""
    regressions: tuple[Regression | None, ...] = ()
    """How each later step's mean depends on where the next window's paths start."""
    published: bool = True
    """Whether the run began with the published method, which it then keeps."""

    @property
    def oldest(self) -> float:
        """The first time that has no estimate yet."""
        return self.times[0] if self.settled.index else self.settled.time
