# @package _global_
# Not anti-windup: a worst-case H-infinity norm, with a Lyapunov matrix for each sample.
problem: pipeline.examples.hinf_norm
