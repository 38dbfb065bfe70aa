"""What a Kalman filter carries from step to step, under either engine."""

from dataclasses import dataclass, field, replace
from typing import Annotated

from torch import Tensor

from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.covariance import CovarianceCycle, CovarianceForm
from cgfilter.core.kalman.exact.layout import as_factored, as_gaussians
from cgfilter.core.kalman.exact.recursion import FactoredGaussian
from cgfilter.core.kalman.innovations import InnovationCheck
from cgfilter.core.linalg.matrices import Dense
from cgfilter.core.storable import storable
from cgfilter.core.tensors import to_real


@storable("kalman_belief")
@dataclass(frozen=True, eq=False)
class KalmanBelief:
    """A Gaussian belief about the hidden state, and the `form` in which it keeps its covariance."""

    mean: Annotated[Tensor, "*batch hidden"]
    covariance: CovarianceCycle
    form: CovarianceForm
    precise: FactoredGaussian | tuple[Tensor, Tensor] | None = field(default=None, kw_only=True)
    """What the exact filter had: more digits, and the displacements d of `exact/steps.py`.
    Format 2 stored it as stacks of the mean and covariance of (d, x)."""
    noisy: bool = field(default=False, kw_only=True)
    """Whether any value so far has had an error."""
    check: InnovationCheck | None = field(default=None, kw_only=True)
    """What the innovations so far say against the model, for a filter that watches them."""

    @property
    def gaussian(self) -> Gaussian:
        """What is reported."""
        return Gaussian(self.mean, self.covariance.reported)

    def factored(self) -> FactoredGaussian:
        """What the exact filter goes on from."""
        if self.precise is None:
            return as_factored(self.mean, self.covariance.reported.dense())
        if isinstance(self.precise, FactoredGaussian):
            return self.precise
        # As format 2 stored it, with the hidden variables last.
        mean, covariance = self.precise[0][0, ..., 0], self.precise[1][0]
        hidden = to_real(self.mean).shape[-1]
        return FactoredGaussian.of(
            mean.roll(hidden, -1), covariance.roll((hidden, hidden), (-2, -1))
        )

    def following(
        self, precise: FactoredGaussian, noisy: bool, check: InnovationCheck | None
    ) -> "KalmanBelief":
        """The belief in this form once the exact filter has reached `precise`."""
        law = as_gaussians(precise.mean, precise.covariance, self.mean)
        assert isinstance(law.matrix, Dense)
        cycle = CovarianceCycle(law.matrix, law.matrix, law.matrix)
        return KalmanBelief(law.mean, cycle, self.form, precise=precise, noisy=noisy, check=check)

    def unchecked(self) -> "KalmanBelief":
        """This belief, for a pass that must not warn of the record again."""
        return replace(self, check=None)
