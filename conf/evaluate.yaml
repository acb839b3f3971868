defaults:
  - _self_
  - output: default
  - data: log
  - logger: wandb

checkpoint: ???  # the saved agent; data keys default to those of its fit
capacity: null  # the most items in an offer; by default the agent's
imports: []  # your own modules, which define the class of a saved agent
