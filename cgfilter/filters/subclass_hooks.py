"""What a user's subclass of `OneStepCGDA` is owed for the methods that it overrides.

The compiled engine calls none of the methods of a step, and a subclass need not know of `error`.
"""

import inspect
from collections.abc import Callable
from functools import wraps

from torch import Tensor

from cgfilter.core.errors import InputError
from cgfilter.core.kalman.belief import KalmanBelief
from cgfilter.core.kalman.step import KalmanFilter

_STEP_METHODS = (
    "assimilate",
    "settle",
    "distribution",
    "update",
    "discretise",
    "transition",
    "refresh",
)

Initialise = Callable[..., KalmanBelief]


def overridden_step(cls: type[KalmanFilter]) -> str | None:
    """The first method of `cls` that only the stepwise engine would call, if it has one."""
    for name in _STEP_METHODS:
        if getattr(cls, name) is not getattr(KalmanFilter, name):
            return f"{cls.__name__} overrides {name}"
    return None


def accepting_error(initialise: Initialise) -> Initialise:
    """`initialise`, able to take the keyword `error`. One that lacks it takes only exact values."""
    parameters = inspect.signature(initialise).parameters.values()
    if any(one.name == "error" or one.kind is one.VAR_KEYWORD for one in parameters):
        return initialise

    @wraps(initialise)
    def of_exact_values(
        self: KalmanFilter, *arguments: object, error: Tensor | None = None, **named: object
    ) -> KalmanBelief:
        if error is not None:
            raise InputError(
                f"{type(self).__name__}.initialise takes no `error`. Give it the keyword "
                "error=None, and pass that on to super().initialise."
            )
        return initialise(self, *arguments, **named)

    return of_exact_values
