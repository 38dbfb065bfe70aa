# The defaults of cgfilter/config/observations.py. docs/drifters.md explains every key.
{}
