"""The structured configs: every setting, with its type, its default and its limits.

To add a setting, add a field with a default to its section's dataclass. If a stored run would
change under that default, use `schema.added`. `Any` is OmegaConf's mark of a free-form value.
"""
