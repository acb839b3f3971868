defaults:
  - _self_
  - output: default
  - data: log
  - encoder: identity
  - env: paper
  - agent: ofu_mnl_plus_plus
  - logger: wandb
  - experiment: null

horizon: 3000
runs: 20
seed: 0
device: auto
threads: 1  # on tensors this small, more threads are usually slower
feedback:
  delay: 0
  batch: 1
export: false
warm_start: null
checkpoint_seconds: 60
resume: false
imports: []  # your own modules, which define the class of a saved agent
