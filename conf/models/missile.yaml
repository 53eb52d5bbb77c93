# The nominal plant and autopilot take their figures from the demos of the AWtools toolbox.
# The parameters' distributions and the choice of z were added for this project.
name: missile
description: The roll and yaw channels of a bank-to-turn missile, under a seventh-order autopilot.
s: 10
parameters:
  n_beta: {distribution: normal, nominal: 80.29, relative_std: 0.03}
  l_beta: {distribution: normal, nominal: 2734, relative_std: 0.03}
  k: {distribution: uniform, low: 0.95, high: 1.05}
plant:
  A:
  - [-0.818, -0.999, 0.349]
  - [n_beta, -0.579, 0.009]
  - [-l_beta, 0.05621, -2.1]
  Bu:
  - [0.147, 0.012]
  - [-194.4, 37.61]
  - [-2716*k, -1093*k]
  Cy:
  - [1, 0, 0]
  - [0, 1, 0]
  Cz:
  - [-1, 0, 0]
  - [0, -1, 0]
  Dzw:
  - [1, 0]
  - [0, 1]
controller:
  A:
  - [-0.29, -107.8, 6.67, -2.58, -0.4, 2.28, 0.48]
  - [107.68, -97.81, 63.95, -4.52, -5.35, -40.75, 2.13]
  - [-6.72, 64.82, -54.19, -40.79, 5.11, 18.47, -0.22]
  - [3.21, 2.1, 29.56, -631.15, 429.89, -2.07, -44.68]
  - [0.36, -3.39, 3.09, -460.03, -0.74, -0.98, -1.18]
  - [0, 0, 0, 0, 0, 0, 0]
  - [0, 0, 0, 0, 0, 0, 0]
  By:
  - [0, 0]
  - [0, 0]
  - [0, 0]
  - [0, 0]
  - [0, 0]
  - [-1, 0]
  - [0, -1]
  Bw:
  - [0, 0]
  - [0, 0]
  - [0, 0]
  - [0, 0]
  - [0, 0]
  - [1, 0]
  - [0, 1]
  C:
  - [0.86, 8.54, -1.71, 43.91, 1.12, 0, 0]
  - [2.17, 39.91, -18.39, -8.51, 1.03, 0, 0]
saturation: [8, 8]
