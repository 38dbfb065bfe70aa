"""The empirical constants of the method in docs/depth.md.

Lengths are in units of the output's own eddy length, so that they carry over to other seas.
"""

# Reading the output. The limits keep a run within about 3 GB.
MARGIN = 300e3
"""Metres of output read about the data: about the widest taper that fits choose."""
MOST_COLUMNS, MOST_CELLS, MOST_VALUES = 16_000, 200_000, 10**8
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

# The fit. A window of 560 daily means holds two weeks of 40 buoys, and takes 0.3 s.
FIT_ROUNDS, FIT_WINDOW, FIT_RATE = 40, 560, 0.3
PRIOR_WIDTH = 2.0
"""Of the logarithm of each fitted number about its first guess."""
MEAN_TRUST_WIDTH = 0.5
"""The prior standard deviation of the factor on the output's mean flow."""
NOISE_FLOOR = 1e-4
"""Of a datum's variance, to outweigh the rounding of single precision."""
HELD_OUT_SIDE = 4.0
"""Of the squares that are left out to check the errors: about the reach of one eddy. Within
smaller ones the neighbours hide the errors of the wide scales, which are the ones felt at depth."""
HELD_OUT_DAYS, HELD_OUT_PRIOR = 7, 10
"""The days for which a square's miss is one sample, and the samples that count as much as the
model's own errors do."""
LARGEST_ERROR_FACTOR = 4.0
"""A larger miss tells of bad data, not of the flow."""

# A gridded background.
BACKGROUND_PER_DAY, BACKGROUND_DAYS_AHEAD = 40, 7
"""Its samples, at new places each day, and the days past the last fix that they go on for."""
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
ERROR_SPACING, ERROR_COLUMNS, ERROR_LEVELS, ERROR_INTERVAL, ERROR_DATA = 0.75, 500, 6, 2, 600

NOTABLY_OUTSIDE = 0.05
"""The share of the tracks beyond the output's water, above which a user is warned."""

# Motion within a day, below the mapped layer.
FAST_REACH = 3.0
"""The thicknesses of that layer within which its inertial and fine motion count as error."""
NEAR_INERTIAL = 0.15
"""The relative difference of frequency within which a tide is taken for inertial motion."""
TIDAL_MEMORY = 2 * 3600.0
"""Seconds: a semidiurnal tide moves a float about as far as a current that lasts this long."""
