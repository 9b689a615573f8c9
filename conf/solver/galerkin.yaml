# Mesh-free, for a known model. Null means: derive it from the problem.
name: galerkin
critic: null             # residual, martingale, costate or regression, or your own as a _target_
update: null             # proximal, or with an eta explicit; projected_gradient; or your own
network: null            # your own, as the _target_ of a function from the number of inputs to a module
policy: greedy           # the actor and then a mirror step; or actor, the Z network alone
coarse_grid: true        # in up to three dimensions, take the initial guess from a coarse grid
iterations: null
tolerance: 0.0           # also stop once the relative residual stays below this for five iterations
batch_size: null         # points per iteration
width: null              # of the value network
depth: 3                 # of the residual critic's network
optimizer: gauss_newton  # or adam, for the residual critic
learning_rate: null      # for adam, or any critic but the residual one
eta: null                # null is the adaptive, implicit mirror step; a number is the paper's fixed one
