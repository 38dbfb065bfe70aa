"""The wind and a background current as terms of the mean velocity. See docs/depth.md.

Each of the two is an *input*. Its vectors are complex numbers, x + i y on the survey's plane. In
the order of the work:

    reading.py    opens the files or the tracks' columns, and gives the survey its `Forcing`
    drivers.py    one input at any place and time, from a grid or from scattered values
    samples.py    kriging of scattered values, and the scales on which an input varies
    terms.py      the regressors that an input gives: itself, and filters of its past
    fit.py        the regression of the legs' velocities on those terms
    response.py   its result, which a calibration stores
"""
