# The twin experiment's tracers and flow, as files. docs/files.md describes them.
name: export
format: csv # csv, parquet, netcdf or zarr
layout: multidimensional # for netcdf and zarr; or the ragged contiguous or indexed
units: degrees # degrees, metres or model
every: 1 # keep every n-th step
