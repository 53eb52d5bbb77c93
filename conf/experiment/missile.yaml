# @package _global_
# A missile's roll-yaw autopilot (figures as in the AWtools demos).
model: missile
s: 10
figures: {signal: square, amplitude: [6, -6], period: 16, duration: 16}
