"""Tracks of drifters, from whatever file holds them."""
