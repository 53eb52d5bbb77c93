# @package _global_
# The paper's own sample sizes, with its two printed gains for comparison.
model: rc_network
s: 0.003
n_theta: 35
bound: explicit
figures:
  amplitude: 3
  duration: 20
  compare:
    paper's nominal gain: [[-0.0855], [0.0011], [0.9887]]
    paper's robust gain: [[-2.1493], [0.0266], [0.6407]]
