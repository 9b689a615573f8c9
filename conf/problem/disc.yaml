# The paper's problem: b = a, f = control_cost |a|^2, g = terminal_cost |x|^2.
_target_: mdtorch.problems.disc
reference: mdtorch.evaluation.radial.disc_value
dim: 2
radius: 5.0  # of the domain
bound: 10.0  # on |a|
sigma: 1.0
horizon: 1.0
control_cost: 0.01
terminal_cost: 2.0
tau: 0.0
