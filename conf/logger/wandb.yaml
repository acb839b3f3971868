_target_: torch_mnlb.tracking.wandb_logger.WandbLogger
project: null  # by default WANDB_PROJECT, or else torch-mnlb
entity: null
group: null  # by default WANDB_RUN_GROUP, or else the sweep
mode: auto  # or online, offline, disabled
every: 25
