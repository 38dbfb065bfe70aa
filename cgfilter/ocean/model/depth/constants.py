"""The empirical constants of the method in docs/depth.md.

Lengths are in units of the output's own eddy length, so that they carry over to other seas.
"""

from typing import NamedTuple

from cgfilter.io.units import HOUR

# Reading the output. The limits keep a run within about 3 GB.
MARGIN = 300e3
"""Metres of output read about the data: about the widest taper that fits choose."""
MOST_COLUMNS = 16_000
MOST_CELLS = 200_000
"""Columns times levels."""
MOST_VALUES = 10**8
"""Of u and v, in all the snapshots."""
MOST_SNAPSHOTS = 730
LONGEST_MEAN = 4
"""Days that a large output is averaged over, before its grid is thinned."""
LEAST_COVERED = 0.5
"""The share of the data that must lie in the output's water."""
SHORT_RECORD = 30.0
"""Days. In a shorter record an eddy hardly passes, so it has no usable mean or lags."""

# The samples of the covariance.
RINGS = ((0.75, 6), (1.5, 10))
"""The radius and number of the moves that lend a place its neighbours' eddies. On a simulated
coast, 8 moves gave 2% more error, and 24 gave no less."""
SMOOTHING = 0.75
"""The width over which variances are averaged. A rougher scaling would add divergence."""
SAMPLES_PER_MOVE = 183
"""Every other day of a year: days that follow each other are nearly the same sample."""
LARGEST_GAIN = 3.0
"""On moved eddies, where few of a place's neighbours are wet."""
VERTICAL_MODES = 6
"""The leading eigenvectors of the correlation between levels, which generic eddies are given."""


class ScalesGuess(NamedTuple):
    """Where the search for a `PartScales` starts, which is also the middle of its prior."""

    weight: float
    length: float
    days: float


# The first guesses. `OutputCovariance` says what each multiplies.
PART_GUESSES = {
    "own": ScalesGuess(0.3, 4.0, 10.0),
    "moved": ScalesGuess(0.4, 5.0, 10.0),
    "strength": ScalesGuess(0.01, 5.0, 60.0),
    "position": ScalesGuess(0.01, 4.0, 60.0),
    "local": ScalesGuess(0.1, 1.0, 6.0),
    "even": ScalesGuess(0.02, 1.0, 6.0),
}
BACKGROUND_GUESS = ScalesGuess(0.5, 1.5, 5.0)
SURFACE_GUESS = ScalesGuess(0.02, 15.0, 1.5)
SLIP_GUESS = 0.002
WINDAGE_GUESS = 1e-4
"""A slip of 1% of the wind, squared."""
NOISE_GUESS = 0.01
ALIASING_GUESS = 0.2

# The fit.
FIT_ROUNDS = 40
FIT_WINDOW = 560
"""Daily means in a round. That holds two weeks of 40 buoys, and takes 0.3 s."""
FIT_RATE = 0.3
"""Adam's first step. It falls evenly to 0."""
FIT_MOMENTUM = (0.7, 0.9)
"""Adam's. It is short, for so few rounds."""
WEIGHT_PACE = 2.0
"""Weights are less well guessed than lengths and times, so they move this much faster."""
PRIOR_WIDTH = 2.0
"""Of the logarithm of each fitted number about its first guess."""
MEAN_TRUST_WIDTH = 0.5
"""The prior standard deviation of the factor on the output's mean flow."""
NOISE_FLOOR = 1e-4
"""Of a datum's variance, to outweigh the rounding of single precision."""
HELD_OUT_SIDE = 4.0
"""Of the squares that are left out to check the errors: about the reach of one eddy. Within
smaller ones the neighbours hide the errors of the wide scales, which are the ones felt at depth."""
HELD_OUT_DAYS = 7
"""For which a square's miss is one sample."""
HELD_OUT_PRIOR = 10
"""The samples that count as much as the model's own errors do."""
LARGEST_ERROR_FACTOR = 4.0
"""A larger miss tells of bad data, not of the flow."""

# A gridded background.
BACKGROUND_PER_DAY = 40
"""Its samples, at new places each day."""
BACKGROUND_DAYS_AHEAD = 7
"""For which they go on past the last fix."""
LEAST_BACKGROUND_GAIN = 0.1
"""The share of the buoys' eddies that it must show, to be used."""
BACKGROUND_UNKNOWN = 0.05
"""The share of its variance that may be unknown at a sample, near the ends of its file."""

# Conditioning.
MOST_PER_DAY = 64
"""Daily means of each kind of instrument. More are merged with their neighbours."""
WINDOW_DATA, WINDOW_DAYS = 2500, 60
"""The most that is conditioned on at once. A quarter at each end overlaps the next window."""
DAYS_BEYOND = (1, 2, 3, 4, 6, 8, 11, 15, 20)
"""From the nearest datum, at which the flow is worked out."""
BLIND_DAYS_BEYOND = (1, 2, 4)
"""The same for a test, which looks two days ahead at most."""
FORGOTTEN = 40
"""Days from the nearest datum, at which the flow is the prior again."""
TAPER_TOLERANCE = 1e-5
"""Modes of a taper are kept down to this share of the first's eigenvalue."""

# The errors are smooth, so they are worked out on a lattice, from the data nearest in time.
ERROR_SPACING = 0.75
"""Of that lattice, unless it would then have more than about `ERROR_COLUMNS`."""
ERROR_COLUMNS = 500
ERROR_LEVELS = 6
ERROR_INTERVAL = 2
"""Days."""
ERROR_DATA = 600
"""Daily means."""

NOTABLY_OUTSIDE = 0.05
"""The share of the tracks beyond the output's water, above which a user is warned."""

# Motion within a day, below the mapped layer.
FAST_REACH = 3.0
"""The thicknesses of that layer within which its inertial and fine motion count as error."""
NEAR_INERTIAL = 0.15
"""The relative difference of frequency within which a tide is taken for inertial motion."""
TIDAL_MEMORY = 2 * HOUR
"""Seconds: a semidiurnal tide moves a float about as far as a current that lasts this long."""
