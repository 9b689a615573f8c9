# Model-free: networks for V, q and Z, learned from transitions. Null means: derive it.
name: td
transitions: null   # null is 2,000,000, and more if the verdict asks for it
dt: null            # how long an action is held; null is a twentieth of the horizon
iterations: null
batch_size: null    # transitions in each fit at the end of the run; early fits use fewer
width: null
depth: 3
update: null        # proximal, or with an eta explicit; projected_gradient; or your own
eta: null           # null is the adaptive, implicit mirror step; a number is a fixed one
