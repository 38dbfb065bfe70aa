"""The stages as the paper has them, for its experiments and for stored runs."""

from collections.abc import Sequence

from torch import Tensor

from cgfilter.core.filter import Prior
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.filters.multi_step.belief import Beliefs
from cgfilter.filters.multi_step.cascade import Cascade
from cgfilter.filters.multi_step.regression import Regression
from cgfilter.filters.multi_step.sampled_paths import Allowance


class PublishedCascade(Cascade):
    """Each later stage starts from its own prior, and takes a sampled path for its model's."""

    discounts_corrections = False

    def allowance(self, model: ConditionalGaussianModel) -> Allowance:
        return Allowance(model)

    def path_start(self, belief: KalmanBelief, drawn: Tensor) -> Tensor:
        return belief.mean

    def given_above(self, prior: Prior, own: Gaussian, size: int) -> tuple[Gaussian, None]:
        return own, None

    def rejoining(
        self, beliefs: Beliefs, sizes: Sequence[int], ends: Sequence[Tensor]
    ) -> tuple[Regression, ...]:
        return ()
