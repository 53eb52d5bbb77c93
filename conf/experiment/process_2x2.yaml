# @package _global_
# An ill-conditioned process under PI control (Mulder, Kothare and Morari, 2001).
model: process_2x2
s: 1
figures: {amplitude: [0.63, 0.79], duration: 800}
