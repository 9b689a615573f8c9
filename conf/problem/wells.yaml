# Double wells along randomly turned axes in open space, each with a bounded force.
_target_: mdtorch.problems.wells
dim: 10
seed: 0     # of the axes
sigma: 0.7
bound: 1.0  # on each force
