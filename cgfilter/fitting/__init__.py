"""Whatever is fitted by running a filter."""
