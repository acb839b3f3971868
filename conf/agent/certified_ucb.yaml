_target_: torch_mnlb.agents.CertifiedUCB
norm_bound: auto
delta: 0.05
intercept: false
intercept_bound: 10.0
