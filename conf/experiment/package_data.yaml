# The spun-up states and calibrations that ship in cgfilter/data, made afresh for one flow.
name: package_data
radii: [4, 8, 12, 16]
