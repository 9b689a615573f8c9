# The paper's scheme and settings for ball actions.
defaults:
  - fdm
  - _self_

scheme: upwind
points: 101
steps: 20
update: mirror_descent
iterations: 30
eta: 0.005
