# The paper's strongly turbulent regime. The bottom is 40 (cos x + 2 cos 2y).
beta: 22.0
kd: 10.0
shear: 1.0
drag: 9.0
hyperviscosity: 1.0e-12
topography:
  - { kx: 1, ky: 0, cos: 40.0 }
  - { kx: 0, ky: 2, cos: 80.0 }
depths: [1.0, 1.0]
