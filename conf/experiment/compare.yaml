# @package _global_
# Solve a problem with the chosen solver and with a second one, and set them side by side.
experiment:
  name: compare
  other:  # the second solver; add its settings as in +experiment.other.points=201
    name: fdm
