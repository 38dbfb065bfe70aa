"""The errors that cgfilter raises on purpose. The command prints them without a traceback."""

import math
from numbers import Integral, Real


class CGFilterError(Exception):
    """Base of every error that names its cause and its fix."""


class InputError(CGFilterError, ValueError):
    """A setting, tensor, model or file cannot be used as given."""


class MissingValueError(InputError):
    """A model's coefficients need an observed value that is missing."""


class NumericalError(CGFilterError, ArithmeticError):
    """A computation stopped being finite."""


def require_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def require_number(name: str, value: object) -> float:
    """Return `value` if it is a finite real number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def require_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` if it is a finite number above zero (or equal to it, with `or_zero`)."""
    number = require_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' * or_zero}positive, not {value!r}.")
    return number


def require_choice(name: str, value: object, *choices: str) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")
