"""Time and memory of cgfilter beside other codes. Run `python -m benchmarks`."""
