"""The conditional Gaussian filters of a `LayeredModel`, in the coordinates of its history."""
