"""The flow at every depth, from the statistics of an ocean model's output. See docs/depth.md.

The *output* is the ocean model's record of u and v. The *mapper* is the model of the package above,
which maps one layer from its buoys alone. `model.py` ties these steps together:

    output.py        reads the output about the data, as daily means
    mesh.py          its grid, its water, and interpolation
    statistics.py    its mean, and samples of its eddies
    daily.py         the data as daily means, each a linear functional of the flow
    background.py    a gridded background as more such data
    covariance.py    the covariance of the flow and of the data
    fit.py           its weights and scales, by maximum likelihood
    conditioning.py  the posterior on the mesh, day by day
    column.py        that posterior at any place, depth and time
    flow.py          its sum with the mapper's flow
    errors.py        draws of its error, and the errors of its gradients
    notes.py         what was used, in words
    constants.py     the empirical constants, with their reasons
"""
