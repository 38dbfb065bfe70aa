"""The structured configs: every setting, with its type and its limits."""
