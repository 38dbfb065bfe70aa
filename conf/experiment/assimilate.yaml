# One filter on one record: a twin experiment, or the file in observations.path.
name: assimilate
