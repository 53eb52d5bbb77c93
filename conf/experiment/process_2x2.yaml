# @package _global_
# An ill-conditioned process under PI control (Mulder, Kothare and Morari, 2001).
model: process_2x2
s: 1
