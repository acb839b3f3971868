# @package _global_
# The paper's study in miniature: its five algorithms, as in its figure, and one control.
horizon: 300
runs: 5

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.dim: 5
      env.norm_bound: 1
      agent: "ofu_mnl_plus_plus,ofu_m2nl,ofu_mnl_plus_authors,ucb_mnl_authors,ts_mnl_authors,\
        no_learning"
