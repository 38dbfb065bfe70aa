"""The quasi-geostrophic application: its models, calibration and filters."""
