defaults:
  - /agent@proposer: thompson
  - _self_

_target_: torch_mnlb.agents.Guarded
norm_bound: auto
delta: 0.05
slack: 2.0
intercept: null  # as the proposer has it
intercept_bound: 10.0
