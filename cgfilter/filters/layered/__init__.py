"""The conditional Gaussian filters of a `LayeredModel`, in the coordinates of its history.

`method.py` cuts a record into windows. For each, `chain.py` runs `first_step.py` on the readings of
`sensors.py`, samples paths with `smoother.py`, and hands them down through `later_step.py`.
`report.py` turns the results into the law of the model's state.
"""
