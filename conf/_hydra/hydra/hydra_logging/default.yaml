# No log files: the same as the option none.
version: 1
root: null
disable_existing_loggers: false
