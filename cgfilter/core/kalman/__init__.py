"""The Kalman filter: its step, the forms of its covariance, its smoother and the compiled loop."""
