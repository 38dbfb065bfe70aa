"""What cgfilter writes and reads back: results, checkpoints and the cache."""
