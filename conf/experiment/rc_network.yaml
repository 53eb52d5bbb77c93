# @package _global_
# The paper's RC network, with exact sample sizes.
model: rc_network
s: 0.003
figures: {amplitude: 3, duration: 20}
