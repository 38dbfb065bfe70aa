name: nonlinear
