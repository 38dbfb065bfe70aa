"""The drifter application: from real tracks to maps of the current."""
