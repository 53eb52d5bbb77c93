# The nominal plant and controller are the example of Gomes da Silva and Tarbouriech (2005), with the
# figures of the SATAW-Tool demo, except that the first entry of By follows the SAT toolbox.
# The parameters' distributions and the choice of z were added for this project.
name: unstable_2x2
description: An open-loop unstable plant with two inputs, and a disturbance w.
s: 20
parameters:
  a: {distribution: uniform, low: 0.05, high: 0.15}
  b: {distribution: normal, nominal: 5, relative_std: 0.05}
plant:
  A:
  - [a, -0.1]
  - [0.1, -3]
  Bu:
  - [b, 0]
  - [0, 1]
  Bw:
  - [2]
  - [1]
  Cy:
  - [1, 0]
  - [0, 1]
  Cz:
  - [1, 0]
  - [0, 1]
controller:
  A:
  - [-171.2, 27.2]
  - [-68, -626.8]
  By:
  - [-598.2, 5.539]
  - [-4.567, 149.8]
  C:
  - [0.146, 0.088]
  - [-6.821, -5.67]
saturation: [5, 2]
