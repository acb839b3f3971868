_target_: torch_mnlb.agents.Greedy
norm_bound: auto
step_size: 1.0
regularization: null
forgetting: 1.0
intercept: false
