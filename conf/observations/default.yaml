# The defaults of cgfilter/config/observations.py. docs/files.md explains every key.
{}
