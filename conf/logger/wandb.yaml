kind: wandb
project: mdtorch
entity: null
name: null   # the run directory's name; in a sweep, the job's overrides
group: null  # in a sweep, the sweep directory's name
mode: auto   # online if you are logged in, otherwise offline; or name one of the two
timeout: 15  # seconds to wait for wandb, at the start and at the end
