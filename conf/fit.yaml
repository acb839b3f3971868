defaults:
  - _self_
  - output: default
  - data: log
  - agent: online_ucb

checkpoint: null  # a saved agent to fold the log into
capacity: null
ridge: 0.0
imports: []  # your own modules, which define the class of a saved agent
