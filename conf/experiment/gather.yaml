# One table and one plot from the jobs of a sweep.
name: gather
path: null # the sweep's folder
x: null # the setting along the plot's axis; by default the numeric one with the most values
