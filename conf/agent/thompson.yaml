_target_: torch_mnlb.agents.Thompson
norm_bound: auto
radius: 0.5
step_size: 1.0
regularization: null
forgetting: 1.0
seed: auto
intercept: auto  # true, except in the paper's model and beside an encoder's constant feature
