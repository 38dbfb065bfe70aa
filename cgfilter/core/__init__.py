"""The mathematics of conditional Gaussian systems. Nothing here knows about fluids."""
