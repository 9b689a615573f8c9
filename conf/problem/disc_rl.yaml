# The paper's model-free setting. The learners hold each action for horizon / 20 = 0.05.
defaults:
  - disc_finite
  - _self_

sigma: 0.1
tau: 1.0e-12
