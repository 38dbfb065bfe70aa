"""For how many steps a filter holds its covariance. The mean takes every step.

A renewal costs n^3 and a step n^2, so a larger model holds for longer. Every hold is a power of
two, since the covariance's map over it is built by doubling. The constants trade error for time,
and were set on the models of `benchmarks/layered.py` so that renewals are under half of a run.
"""

_LONGEST = 1024  # steps
_VALUE_RANK = (
    256  # with values, the hold is the steps so far times the square of the rank over this
)
_LEAST_GROWTH = 1 / 32  # or at least this share of them
_TRACER_RANK = 112  # with tracers, the hold is the square of the rank over this
_AVERAGED_GROWTH = 4  # the factor on that, where the covariance no longer follows single tracers
_RENEWED_EVERY_STEP = 32  # hidden variables: up to here a renewal costs little more than a step
_LATER_RANK = 16  # beyond that, the hold is the square of their number over this
_MOST_GROWTH = 4  # a hold is at most this many times the steps so far, while the prior fades


def with_values(rank: int, steady: int) -> int:
    """For a first step that has seen the same values for `steady` steps, and so is converging."""
    growth = min(max((rank / _VALUE_RANK) ** 2, _LEAST_GROWTH), _MOST_GROWTH)
    return power_of_two(growth * steady)


def with_tracers(rank: int, steady: int, still: float) -> int:
    """For a first step whose tracers may be taken to stand `still` for so many steps."""
    affordable = (rank / _TRACER_RANK) ** 2
    if power_of_two(affordable) > still:
        affordable *= _AVERAGED_GROWTH
    return power_of_two(min(steady, affordable))


def in_later_step(hidden: int, index: int) -> int:
    """For a later step of `hidden` variables, `index` steps after its prior."""
    if hidden <= _RENEWED_EVERY_STEP:
        return 1
    return power_of_two(min((hidden / _LATER_RANK) ** 2, _MOST_GROWTH * index))


def power_of_two(steps: float) -> int:
    """The largest one up to `steps` and `_LONGEST`, and at least 1."""
    return 1 << (max(1, int(min(steps, _LONGEST))).bit_length() - 1)
