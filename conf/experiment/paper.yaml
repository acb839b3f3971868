# @package _global_
# The study of Lee and Oh (2025): every algorithm with published and with tuned constants, the
# baselines as their authors ran them, our own agents and the controls.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.dim: 5,10
      env.norm_bound: 1,2,5,10
      agent: "ofu_mnl_plus_plus_paper,ofu_mnl_plus_plus,ofu_m2nl,ofu_m2nl_tuned,\
        ofu_mnl_plus,ofu_mnl_plus_tuned,ucb_mnl,ucb_mnl_tuned,ts_mnl,ts_mnl_tuned,\
        ofu_mnl_plus_authors,ucb_mnl_authors,ts_mnl_authors,\
        certified_ucb,guarded,adaptive,thompson,greedy,no_learning,uniform"
