# Model-free: networks for V, q and Z, learned from transitions. Null means: derive it.
name: td
transitions: 2000000
dt: null            # how long an action is held; null is a twentieth of the horizon
iterations: null
batch_size: null    # transitions in each fit at the end of the run; early fits use fewer
width: null
depth: 3
eta: null           # null is the adaptive, implicit mirror step; a number is a fixed one
