"""The two engines that run a Kalman filter, and what the faster one needs.

    compiled    The square-root filter of `exact/`. It reads the coefficients off the model's drifts
                for a chunk of the record at once, and alone bridges gaps and honours errors.
    stepwise    `KalmanFilter.update` at each step, for any `Transition` and form of covariance.

On a complete record of exact values the two give the same estimates, to rounding.
"""

from cgfilter.core.kalman.covariance import CovarianceForm
from cgfilter.core.kalman.scheme import DENSE
from cgfilter.core.model import ConditionalGaussianModel

COMPILED, STEPWISE = "compiled", "stepwise"
AUTO = "auto"
"""The compiled engine wherever it applies."""


def is_exact(form: CovarianceForm) -> bool:
    """Whether `form` keeps, and samples by, the whole covariance of every step."""
    return form.scheme is DENSE and form.dense_sampler


def obstacle(model: ConditionalGaussianModel, form: CovarianceForm | None) -> str | None:
    """Why the compiled engine cannot filter `model` in this `form`; None if it can."""
    if not model.solves_its_equations:
        return f"{type(model).__name__} has steps of its own"
    if form is not None and not is_exact(form):
        return "the covariance is not that of numerics=exact"
    return None
