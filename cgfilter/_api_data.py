"""The public API for data of your own."""

__all__: list[str] = []
