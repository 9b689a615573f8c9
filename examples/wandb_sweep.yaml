# wandb sweep examples/wandb_sweep.yaml, then wandb agent SWEEP_ID
program: train.py
method: random
metric:
  name: estimated_error/value
  goal: minimize
parameters:
  solver.width:
    values: [12, 16, 24]
  solver.batch_size:
    values: [1000, 2000, 4000]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - hydra.run.dir=outputs/sweep-${now:%Y%m%d-%H%M%S-%f}
  - ${args_no_hyphens}
