# Built around a known value function that is not radial. The constraint is active.
_target_: mdtorch.problems.manufactured
reference: mdtorch.problems.manufactured.manufactured_value
dim: 2
controls: null    # the dimension of a; null is dim
domain: null      # box or ball; null is a box up to three dimensions, and a ball above
action_set: box   # or ball, polytope
correlation: 0.4  # between each pair of noises
