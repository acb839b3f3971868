_target_: torch_mnlb.agents.OnlineUCB
norm_bound: auto
radius: 1.0
step_size: 1.0
regularization: null
forgetting: 1.0
intercept: auto  # true, except in the paper's model and beside an encoder's constant feature
