# The nominal plant and controller are the example of Mulder, Kothare and Morari (Automatica 37, 2001).
# The parameters' distributions and the choice of z were added for this project.
name: process_2x2
description: An ill-conditioned process with two inputs and two outputs, under PI control.
s: 1
parameters:
  tau: {distribution: normal, nominal: 100, relative_std: 0.1}
  k1: {distribution: uniform, low: 0.9, high: 1.1}
  k2: {distribution: uniform, low: 0.9, high: 1.1}
plant:
  A:
  - [-1/tau, 0]
  - [0, -1/tau]
  Bu:
  - [100*k1/tau, 0]
  - [0, 100*k2/tau]
  Cy:
  - [0.4, -0.5]
  - [-0.3, 0.4]
  Cz:
  - [-0.4, 0.5]
  - [0.3, -0.4]
  Dzw:
  - [1, 0]
  - [0, 1]
controller:
  A:
  - [0, 0]
  - [0, 0]
  By:
  - [-1, 0]
  - [0, -1]
  Bw:
  - [1, 0]
  - [0, 1]
  C:
  - [0.02, 0.025]
  - [0.015, 0.02]
  Dy:
  - [-2, -2.5]
  - [-1.5, -2]
  Dw:
  - [2, 2.5]
  - [1.5, 2]
saturation: [1, 1]
