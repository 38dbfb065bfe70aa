"""The general filters. None knows about fluids."""
