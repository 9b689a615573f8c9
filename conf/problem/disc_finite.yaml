# The paper's problem with a square grid of actions.
_target_: mdtorch.problems.disc_finite
points: 21   # along each side
radius: 5.0  # of the domain
bound: 10.0  # on each coordinate of a
sigma: 1.0
horizon: 1.0
control_cost: 0.01
terminal_cost: 2.0
tau: 1.0e-6
