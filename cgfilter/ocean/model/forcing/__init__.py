"""The wind and a background current as regressors, at any place and time."""
