kind: wandb
project: ${oc.env:WANDB_PROJECT,null}  # null: that of wandb's own settings, or else mdtorch
entity: ${oc.env:WANDB_ENTITY,null}
name: ${oc.env:WANDB_NAME,null}        # null: the run directory's name, or a job's overrides
group: ${oc.env:WANDB_RUN_GROUP,null}  # null: in a sweep, the sweep directory's name
mode: auto   # as wandb is set, and offline if you are not logged in; or online, or offline
timeout: 15  # seconds to wait for wandb, at the start and at the end
