defaults:
  - output: default
  - _self_

entity: ???  # your W&B user or team
project: null  # by default WANDB_PROJECT, or else torch-mnlb
output_dir: .
