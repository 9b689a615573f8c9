# @package _global_
# The paper's model-free experiment, at the settings of its last table.
defaults:
  - override /problem: disc_rl
  - override /solver: tabular

solver:
  transitions: 2000000
  rule: paper
  bins: 41
  collect: 5120  # four episodes in each of 64 environments; the paper does not give this
  gradient_steps: 8
  alpha: [0.1, 0.01]
  eta: [1.0e-4, 1.0e-7]
  polyak: 0.001

experiment:
  name: trajectories
  start: [3.5, 0.0]
  steps: 20
