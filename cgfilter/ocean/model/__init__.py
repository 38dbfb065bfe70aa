"""The Gaussian model of a real sea: its parts, their fit, and conditioning on the data."""
