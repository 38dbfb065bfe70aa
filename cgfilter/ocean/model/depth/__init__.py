"""The flow at every depth, from the statistics of an ocean model's output. See docs/depth.md."""
