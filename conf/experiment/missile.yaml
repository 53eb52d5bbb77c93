# @package _global_
# A missile's roll-yaw autopilot (figures as in the AWtools demos).
model: missile
s: 10
