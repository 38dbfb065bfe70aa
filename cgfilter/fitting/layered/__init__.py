"""`calibrate`: from a layered model and its history to filters that need no tuning."""
