# Mesh-free, for a known model. Null means: derive it from the problem.
name: galerkin
iterations: null
tolerance: 0.0           # also stop once the relative residual stays below this for five iterations
batch_size: null         # points per iteration
width: null              # of the value network's hidden layers
depth: 3
optimizer: gauss_newton  # or adam
learning_rate: null      # for adam
eta: null                # null is the adaptive, implicit mirror step; a number is the paper's fixed one
