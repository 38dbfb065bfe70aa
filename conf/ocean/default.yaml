# The defaults of cgfilter/config/ocean.py. docs/drifters.md explains every key.
{}
