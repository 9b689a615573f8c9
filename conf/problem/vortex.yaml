# Reach an off-centre target through a rotating current.
_target_: mdtorch.problems.vortex
target: [0.8, -0.5]
rotation: 2.0
radius: 2.0  # of the domain
bound: 2.0   # on |a|
sigma: 0.6
control_cost: 0.1
horizon: 1.0
tau: 0.0
