defaults:
  - _self_
  - output: default
  - data: catalogue

checkpoint: ???
capacity: null
seed: null  # set it to make a randomised agent's offers repeatable
imports: []  # your own modules, which define the class of a saved agent
