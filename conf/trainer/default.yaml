accelerator: cpu        # or cuda, for galerkin
devices: 1              # processes that share the galerkin solver's samples, on each machine
num_nodes: 1            # machines; more than one are started with torchrun
threads: null           # per process; null leaves it to torch
checkpoint_seconds: 10  # the first step is always saved; 0 saves every step
keep_checkpoints: 5     # the newest ones
progress_bar: true
