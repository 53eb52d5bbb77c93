# The ladder of the paper's figure, in which each stage loads the one before it:
#
#   Vi --R1--+--R3--+--R5--+-- Vo
#            R2     R4     |
#            C1     C2     C3
#
# Vo/Vi = (1 + t1 s)(1 + t2 s)/(1 + d1 s + d2 s^2 + d3 s^3). As in rc_network, the output gain makes
# the numerator monic in every sample, and the controller is the same.
name: rc_network_loaded
description: A passive RC ladder under PID control, with stages that load each other.
s: 0.003
parameters:  # ohms and farads
  R1: {distribution: normal, nominal: 313, relative_std: 0.1}
  R2: {distribution: normal, nominal: 20, relative_std: 0.1}
  R3: {distribution: normal, nominal: 315, relative_std: 0.1}
  R4: {distribution: normal, nominal: 17, relative_std: 0.1}
  R5: {distribution: normal, nominal: 10, relative_std: 0.1}
  C1: {distribution: normal, nominal: 0.01, relative_std: 0.1}
  C2: {distribution: normal, nominal: 0.01, relative_std: 0.1}
  C3: {distribution: normal, nominal: 0.01, relative_std: 0.1}
definitions:
  t1: R2*C1
  t2: R4*C2
  # The last two stages divide the voltage by (1 + e1 s + e2 s^2)/(1 + t2 s), and draw the current
  # (f1 s + f2 s^2)/(1 + t2 s) times Vo.
  t3: R5*C3
  f1: C2 + C3
  f2: C2*t3 + C3*t2
  e1: t2 + t3 + R3*f1
  e2: t2*t3 + R3*f2
  d1: e1 + (R1 + R2)*C1 + R1*f1
  d2: e2 + (R1 + R2)*C1*e1 + R1*(f2 + t1*f1)
  d3: (R1 + R2)*C1*e2 + R1*t1*f2
plant:
  transfer_function:
    num: [1, 1/t1 + 1/t2, 1/(t1*t2)]
    den: [1, d2/d3, d1/d3, 1/d3]
controller:
  A: [[-80, 0], [1, 0]]
  By: [[1], [0]]
  Bw: [[-1], [0]]
  C: [[-20.25, -1600]]
  Dy: [[-80]]
  Dw: [[80]]
saturation: [1]  # volts
