"""Calibrating a `LayeredModel`.

`setup.py` is the entry. `derivation.py` and `sensors.py` fit the filters' models to the history.
`allowances.py` then tries the filters on a held-out stretch, and `corrections.py` scores them.
"""
