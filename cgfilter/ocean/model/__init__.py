"""The Gaussian model of a real sea: its parts, their fit, and conditioning on the data.

A *leg* is a buoy's move between two fixes. Its velocity is modelled as

    mean flow + sum of independent Gaussian fields (the *parts*) + the buoy's own errors.

docs/drifters.md has the equations. The files are listed in the order in which to read them.

Where the work starts:

    estimator.py      fits or takes a calibration, and builds the flow given some legs
    sources.py        opens a saved calibration or a model's output, and chooses the fit
    sea.py            the settings `Ocean`, and the stored `OceanCalibration`
    flow.py           what a flow can be asked: `Points`, `Prediction` and `Flow`
    constants.py      the empirical constants, with their reasons

The prior:

    sites.py          places and times, and their differences
    parts.py          the covariances of eddies, tides, inertial motion and slip
    covariance.py     their sum, with the buoys' errors
    kinds.py          the kinds of buoy that are told apart
    mean_flow.py      the mean, and its error

Conditioning on the legs nearby, which both the fit and the posterior do:

    neighbours.py     chooses the legs
    local.py          kriges from them, with less weight on outliers

The fit:

    cases.py          hides legs, to be predicted from the rest
    search.py         the covariance as a function of free parameters
    fit.py            gradient descent on the misses

The posterior:

    smoother.py       legs as a Kalman smoother's observations; a periodic sea uses it too
    nodes.py          a low-rank basis for the wide and lasting parts
    node_smoother.py  their estimate from the whole record
    regional.py       that estimate, corrected by the legs nearby
    tiles.py          a map as overlapping tiles
    random_fields.py  draws from the prior, for ensembles of paths

`forcing/` adds the wind and a background current to the mean. `depth/` adds the flow at every
depth from an ocean model's output.
"""
