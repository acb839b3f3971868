_target_: torch_mnlb.agents.OnlineUCB
norm_bound: auto
radius: 1.0
step_size: 1.0
regularization: null
forgetting: 1.0
intercept: false
