# @package _global_
# The paper's experiments with ball actions, at its own settings.
defaults:
  - override /problem: disc
  - override /solver: fdm_paper

experiment:
  name: paper
  iterations: 256     # the length of the convergence study
  paths: 8192         # for each Monte Carlo return
  steps: 100          # on each path
  start: [3.5, 0.0]
  seed: 42
