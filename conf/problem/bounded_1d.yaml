# Leave (-1, 1) as soon as possible.
_target_: mdtorch.problems.bounded_1d
reference: mdtorch.problems.bounded_1d.bounded_1d_value
bound: 1.0  # on |a|
sigma: 0.7
