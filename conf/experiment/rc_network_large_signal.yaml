# @package _global_
# The RC network at s = 1, where no certificate exists without anti-windup.
model: rc_network
s: 1
figures: {amplitude: 3, duration: 20}
