# Finite differences in up to three dimensions. Null means: derive it from the problem.
name: fdm
scheme: null              # fitted, which is second order; semi_lagrangian, without noise; or upwind
points: null              # along each side of the domain's bounding box
steps: null               # in time; with dates, in a stage of the mean length
update: policy_iteration  # or soft_policy_iteration, mirror_descent, projected_gradient, or your own
iterations: null          # updates of the whole policy; null runs policy iteration to its fixed point
eta: null                 # the step of mirror_descent and projected_gradient
extrapolate: null         # Richardson extrapolation; null uses it when points = 4k + 1 and steps = 4m
