deformation_radius: 20000.0 # metres
depths: [1.0, 4.0]
