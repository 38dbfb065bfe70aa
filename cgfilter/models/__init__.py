"""Conditional Gaussian models and their calibration from a record of the flow."""
