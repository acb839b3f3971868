defaults:
  - _self_
  - output: default
  - data: catalogue

checkpoint: ???  # the saved agent
capacity: null  # the most items in an offer; by default the agent's
seed: null  # set it to make a randomised agent's offers repeatable
explain: 0  # add this many features that most favour each item
propensity: false  # add each item's chance of being offered
candidates: false  # list all candidates, so that with the choices added it is a log for evaluate
imports: []  # your own modules, which define the class of a saved agent
