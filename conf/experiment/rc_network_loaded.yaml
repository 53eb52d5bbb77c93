# @package _global_
# The ladder as the paper draws it: its stages load each other.
model: rc_network_loaded
s: 0.003
figures: {amplitude: 3, duration: 20}
