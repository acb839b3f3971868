# @package _global_
# The constant-time agents, where exploration matters and where it does not.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: paper,fixed_catalogue,one_hot,drifting
      agent: adaptive,ofu_mnl_plus_plus,online_ucb,thompson,certified_ucb,greedy,no_learning
