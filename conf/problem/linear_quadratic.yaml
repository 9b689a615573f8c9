# b = M1 x + N a, sigma = M2, f = (|x|^2 + |a|^2) / 2, g = x' M3 x. N sets both dimensions.
_target_: mdtorch.problems.linear_quadratic
m1: [[0.0, 1.0], [-1.0, 0.2]]
m2: [[0.6, 0.1], [0.1, 0.4]]
m3: [[1.0, 0.3], [0.3, 0.5]]
n: [[1.0, 0.0], [0.5, 1.0]]
radius: 2.0  # of the domain
bound: 1.0   # on |a|
horizon: 1.0
tau: 0.0
