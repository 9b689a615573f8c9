# Swing a pendulum up, and hold it there against noise.
_target_: mdtorch.problems.pendulum
gravity: 2.0
sigma: 1.0   # the noise in the torque
effort: 0.5  # the cost of the torque is effort a²/2
horizon: 3.0
