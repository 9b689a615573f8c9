# @package _global_
# The gap against the mirror time under a fixed step, on networks and on a grid, with and without tau.
experiment:
  name: rates
  eta: 0.05
  iterations: 256
  tau: 0.5     # of the second pair of runs; the first has none
  points: 129  # of the grid
  steps: 40    # its time steps; null without a horizon
  paths: 512   # for the networks' gap
