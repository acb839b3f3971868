defaults:
  - _self_
  - output: default
  - data: log
  - encoder: identity
  - env: paper
  - agent: ofu_mnl_plus_plus
  - logger: wandb
  - experiment: null

horizon: 3000  # rounds
runs: 20  # independent runs, which advance together
seed: 0  # picks the instances and the customers
device: auto  # cpu, cuda, or auto: a GPU only for work that is large enough
threads: 1  # torch's; on tensors this small, more are usually slower
feedback:
  delay: 0  # rounds before an answer arrives
  batch: 1  # answers gathered for one update
export: false  # true writes the first run as a log; candidates adds the unshown, and propensities
warm_start: null  # a saved agent to play in place of agent
checkpoint_seconds: 60  # how often to save an unfinished run
resume: false  # go on from the checkpoint in output_dir
imports: []  # your own modules, which define the class of a saved agent
