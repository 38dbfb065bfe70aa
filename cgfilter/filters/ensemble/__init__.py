"""The ensemble Kalman filter and smoother, for any model that can take a step."""

from cgfilter.filters.ensemble.method import EnsembleKalmanFilter

__all__ = ["EnsembleKalmanFilter"]
