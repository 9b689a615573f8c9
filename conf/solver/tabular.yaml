# Model-free, for finite actions: the paper's actor-critic on tables. Null means: derive it.
name: tabular
transitions: null  # null is 2,000,000, and more if the verdict asks for it
dt: null           # how long an action is held; null is a twentieth of the horizon
bins: null         # along each axis of the state
rule: scaled       # centre q and scale the steps to it; or paper, the algorithm as printed
collect: null      # transitions between updates
replay: 262144
batch_size: 16384
gradient_steps: 2  # in each update
alpha: [0.5, 0.1]  # the critic's rate, first and last
eta: [0.1, 0.1]    # the mirror step, first and last
polyak: 0.5        # how fast the target table follows V
gamma: 1.0         # a discount per step, on top of the problem's own
