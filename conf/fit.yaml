defaults:
  - _self_
  - output: default
  - data: log
  - agent: online_ucb
  - encoder: null

checkpoint: null  # a saved agent to fold the log into
capacity: null  # the most items in an offer; by default as in the log
ridge: 0.0  # a prior toward zero, worth this many average rounds
holdout: 0.0  # the share of rounds to keep back and report on: whole clusters, or else the last
imports: []  # your own modules, which define the class of a saved agent
