name: constant_covariance
