"""What the QG ensemble carries from one observation to the next."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from cgfilter.core.filter import Callback
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.step import KalmanBelief
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_real
from cgfilter.filters.ensemble.smoother import JITTER, PastEnsemble, ensemble_gaussian, release
from cgfilter.qg.window import AnalysisWindow


@storable("ensemble_belief")
@dataclass(frozen=True, eq=False)
class EnsembleBelief(KalmanBelief):
    """QG's `MemberBelief`. It is a `KalmanBelief` too, so that paths can be sampled from it."""

    anomalies: Tensor
    """Real (*batch, member, state), about the mean at the last analysis."""
    seed: int
    window: AnalysisWindow | None = None
    past: tuple[PastEnsemble, ...] = ()

    @property
    def gaussian(self) -> Gaussian:
        return ensemble_gaussian(self.mean, self.anomalies)

    def remembering(self, index: int, time: float) -> Self:
        """See `MemberBelief`. The times within one window share their anomalies."""
        past, mean = self.past, to_real(self.mean)
        span = self.window.span if self.window else 0.0
        if past and span and past[-1].times[0] > time - span * (1 + JITTER):
            return replace(self, past=(*past[:-1], past[-1].longer(time, mean)))
        newest = PastEnsemble(index, (time,), mean[..., None, :], self.anomalies)
        return replace(self, past=(*past, newest))

    def released(self, until: float, emit: Callback) -> Self:
        """See `MemberBelief`."""
        return replace(self, past=release(self.past, until, emit, is_complex=True))
