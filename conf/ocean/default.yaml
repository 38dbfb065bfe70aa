# For tracks in degrees or metres, in SI units. docs/drifters.md explains every key.
deformation_radius: 20000.0
depths: [1.0, 4.0]
radius: 8
centre: null
box: null
periodic: false
step: null
max_gap: null
max_speed: 3.0
min_speed: 0.005
time_unit: null
