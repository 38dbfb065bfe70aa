"""The empirical constants of the mapper's fit, with what each means and where it comes from.

"Tried" means chosen by the error on held-out buoys, on splits of the deployments that
docs/drifters.md lists. The rest are physical scales, or budgets of time and memory.
"""

from dataclasses import dataclass
from typing import NamedTuple

from cgfilter.io.units import DAY, HOUR


class Guess(NamedTuple):
    """Where the search for a part starts, which is also the middle of its prior."""

    speed: float
    """As a share of the legs' standard deviation."""
    hours: float
    """Its lifetime."""


class Guesses(NamedTuple):
    """The first guesses. They are typical of fits to the deployments, unless said otherwise."""

    eddies: tuple[tuple[str, Guess], ...] = (
        ("large", Guess(0.5, 24)),
        ("medium", Guess(0.5, 48)),
        ("small", Guess(0.3, 12)),
        ("fine", Guess(0.1, 4)),
    )
    largest_eddy: tuple[float, float] = (4.0, 30.0)
    """Its length is the greater of so many extents of the record and spacings of the buoys."""
    finest_eddy: float = 0.5
    """Its length, in spacings."""
    local_length: float = 10.0
    """The slip's length: so many spacings, or the extent if that is more."""
    divergent: float = 0.27
    """The share of the eddies' energy that is divergent."""
    inertial: Guess = Guess(0.3, 48)
    local_inertial: Guess = Guess(0.15, 48)
    tides: tuple[tuple[str, float, Guess], ...] = (
        ("semidiurnal", 12.42, Guess(0.2, 72)),
        ("diurnal", 23.93, Guess(0.1, 72)),
    )
    """With the periods of M2 and K1, in hours."""
    local_tide: float = 0.3
    """The speed of the semidiurnal tide's local part, over that of its wide part."""
    wave_length: float = 200e3
    """Metres: the least guess for the wide part of an oscillation. A tide is a long wave, whose
    phase turns by a radian in sqrt(g H) / frequency: 200 km over a shelf of 80 m, and more in
    the deep sea. The storms that start inertial motion are no smaller."""
    local_wave: float = 0.25
    """The length of an oscillation's local part, over `local_length` or at most `wave_length`."""
    slip: Guess = Guess(0.15, 12)
    undrogued_slip: float = 4.0
    """Times that of other kinds: about 1% of the wind or more, against a few tenths of that."""
    own: Guess = Guess(0.05, 6)
    """A buoy's own lasting error."""
    noise: float = 0.03
    """As a share of the legs' standard deviation, like every speed here."""
    least_speed: float = 0.05
    """Of the legs' rms: what stands for their standard deviation if they all move alike."""
    usual_step: float = 3 * HOUR
    """With longer steps than this, every lifetime is guessed longer in proportion."""
    freedom: float = 4.5
    """The Student likelihood's degrees of freedom, beyond 2."""
    tail_gain: float = 0.3
    least_tail_gain: float = 0.1
    tail_threshold: float = 8.0
    tail_locality: float = 0.5
    tail_power: float = 0.75
    """`Tails` explains these five."""


@dataclass(frozen=True)
class Hiding:
    """How the cases of the fit are made. The counts are tried."""

    scattered_folds: int = 10
    scattered_share: float = 1 / 8
    """Of the buoys."""
    cluster_folds: int = 12
    cluster_share: tuple[float, float] = (0.03, 0.2)
    """The least and the most of the buoys that are adrift together."""
    gap_folds: int = 2
    gap: int = 6
    gap_period: int = 36
    """Every buoy is hidden for `gap` steps in so many."""
    forecast_folds: int = 12
    least_past: float = 0.25
    """The share of the record that precedes the first forecast."""
    forecast_steps: int = 24
    """The longest lead, which is a day of hourly fixes."""
    targets: int = 300
    """Legs to predict in each fold."""
    forecast_targets: int = 40
    """Fewer, since each counts by its error, which is several times larger."""
    neighbours: int = 32
    """Legs that a case is predicted from during the search, which costs the cube of this."""


@dataclass(frozen=True)
class Fitting:
    """The search. All of it is tried, but for the limits on size."""

    rounds: float = 5.5
    """Times the root of the number of legs, as the parameters' errors fall with that root."""
    most_rounds: int = 280
    batch: int = 36
    """Cases in a round."""
    rate: float = 0.12
    """Adam's first step. It falls evenly to `last_rate` of that."""
    last_rate: float = 0.025
    momentum: tuple[float, float] = (0.9, 0.98)
    prior_legs: float = 1.3
    """The prior adds this times each squared offset to the loss of all the legs together."""
    least_prior: float = 2e-4
    """But at least this to that of one leg, since a long record's legs are far from independent."""
    shape_prior: float = 0.05
    """The same over the number of buoys, for every stretch and for how wide an oscillation is. A
    buoy sees one tide or one eddy over and over, so more of its legs say little of the others."""
    samples: int = 8
    sample_steps: int = 72
    """The joint likelihood takes so many samples of scattered legs, each over so many steps."""
    sample_freedom: float = 7.0
    """The degrees of freedom of that likelihood."""
    variance_floor: float = 1e-6
    """Of the legs' variance, under which a predicted variance is rounding."""
    response_fits: int = 3
    """How often the response to wind and background is fitted again during the search."""
    rounds_per_check: int = 6
    """After the search, a batch of cases for every so many rounds scales the errors."""
    covered: float = 0.92
    """The share of those cases that the 90% interval must hold: more, as the fit has seen them."""
    least_scale: float = 0.1
    """The least factor on the variances that this check may give."""
    most_legs: int = 100_000
    stretches: int = 8
    """A record of more than `most_legs` is fitted on so many stretches of it."""
    most_kinds: int = 24
    """Of buoy that are told apart. Rarer ones count as of unknown kind."""


@dataclass(frozen=True)
class Conditioning:
    """The estimate, given a fit. All of it is tried, or is a budget of time."""

    neighbours: int = 72
    """Legs that one buoy is predicted from."""
    shared_neighbours: int = 56
    """Those of a map's tile, or of the members of one point."""
    nodes_per_mode: float = 2.5
    least_nodes: int = 10
    """The smoother has `least_nodes` + `nodes_per_mode` ocean.radius^2 nodes."""
    nodes_per_buoy: int = 12
    """But no more than this."""
    candidates: int = 600
    """Legs at which a node may be placed."""
    node_memory: int = 48
    """Steps, beyond which lasting longer makes a part no more worth its nodes."""
    node_jitter: float = 1e-5
    """Of a part's variance, added at its nodes so that two close ones can be factored."""
    leg_jitter: float = 1e-4
    """Of the sea's variance, added likewise to what the nodes leave of each leg."""
    inflation: float = 3.0
    """The smoother's factor on that error: about the steps for which a buoy stays in one eddy that
    the nodes miss."""


@dataclass(frozen=True)
class ForcingScales:
    """How the wind and a background become regressors."""

    wind_memory: float = 6 * HOUR
    """Of the lagged wind: about the time in which waves and their drift build up."""
    slab_memories: tuple[float, float] = (8 * HOUR, 2 * DAY)
    """The damping times of a slab that hardly rings, and of one that does. Their sum can have any
    between."""
    usual_wind: float = 8.0
    """m/s. A stress is the wind times its speed over this, so gains are those at this speed."""
    before: float = 10 * DAY
    after: float = 30 * DAY
    """What is read of a file, about the tracks' dates."""
    drifting: float = 5 * DAY
    """It is read as far around them as a buoy goes in this time, or over half the box."""
    most_values: float = 4e6
    """Of one field. A larger one is read on a coarser lattice."""
    longest_interval: float = 2 * HOUR
    """Of the wind's lattice, so that it follows inertial motion."""
    nodes_per_cell: int = 2
    """Of a lattice, along each side of a file's cell, so that interpolating twice blurs little."""
    nodes_in_margin: int = 4
    """The fewest nodes of a lattice across its margin about the tracks."""
    reach: float = 0.55
    """Of a file's interval: how far each of its times counts. Months differ, so it is over half."""
    least_covered: float = 0.1
    """The share of the legs that a file must cover."""
    fading: float = 4 * DAY
    """For which the terms are followed past an input's end: twice the longest memory."""
    forgotten: float = 10.0
    """Lifetimes of an input, after which it is its mean."""
    neighbours: int = 8
    nugget: float = 1e-4
    """Columns are kriged from so many values, each with this share of their variance as noise."""
    memory_nodes: int = 4
    """Each way across the tracks, at which the past of a column of wind is kept."""
    mostly_unknown: float = 0.25
    """The share of a column's variance that may be unknown at a point without a warning."""


@dataclass(frozen=True)
class ResponseFit:
    """The fit of the buoys' response."""

    block: int = 700
    most_blocks: int = 6
    block_steps: int = 200
    """The record is cut into blocks of at least so many steps, each thinned to `block` legs."""
    nugget: float = 0.05
    """Of the sea's variance, added as noise. Without it the coefficients would follow the finest
    differences between legs, which a gridded input knows least and a forecast needs least."""
    least_effect: float = 0.1
    """Of the legs' spread: the effect that a term is expected to have before the legs are seen."""
    iterations: int = 50
    """Of expectation-maximisation, for the variances of the prior."""
    outlier: float = 4.0
    """A leg whose residual is over so many times the median counts as if it were that large."""


GUESSES = Guesses()
HIDING = Hiding()
FITTING = Fitting()
CONDITIONING = Conditioning()
FORCING = ForcingScales()
REGRESSION = ResponseFit()
