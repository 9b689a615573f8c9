# A vehicle with a triangle of thrusts steers round an obstacle.
_target_: mdtorch.problems.obstacle
target: [1.2, 0.0]
obstacle_radius: 0.5
thrust: 3.0      # the distance of each corner of the triangle from 0
sigma: 0.5
control_cost: 0.1
crash_cost: 4.0  # at t = 0; it falls to 0 at the horizon
horizon: 1.0
