# @package _global_
# An open-loop unstable plant (Gomes da Silva and Tarbouriech, 2005).
model: unstable_2x2
s: 20
figures: {amplitude: 5, duration: 15}
