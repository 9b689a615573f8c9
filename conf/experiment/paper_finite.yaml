# @package _global_
# The paper's experiments with 441 actions, at its own settings.
defaults:
  - override /problem: disc_finite
  - override /solver: fdm_paper

solver:
  points: 41
  iterations: 10
  eta: 1.0

experiment:
  name: paper
  iterations: 64      # the length of the convergence study
  paths: 2048         # for each Monte Carlo return
  steps: 100          # on each path
  start: [3.5, 0.0]
  seed: 42
