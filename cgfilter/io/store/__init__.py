"""What cgfilter writes and reads back: results, checkpoints and the cache.

`archive` is the file format for tensors, and `migration` brings its earlier versions up to date.
Three kinds of file use it: `objects` (a user's `save` and `load`), `checkpoint` (unfinished work)
and `cache` (slow results that runs share). `folder` claims and locks a run's folder and reads its
config.yaml, and `results` writes its netCDF and JSON files.
"""
