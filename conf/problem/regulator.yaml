# b = A x + B a, f = |Q x|^2 + |a|^2, g = |S x|^2 in open space, with dense random matrices.
_target_: mdtorch.problems.regulator
reference: mdtorch.problems.regulator.regulator_value
dim: 30
seed: 0      # of the matrices
noisy: null  # how many coordinates have noise; null is all
