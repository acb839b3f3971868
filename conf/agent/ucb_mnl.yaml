_target_: torch_mnlb.agents.UCBMNL
norm_bound: auto
radius_scale: 1.0
radius: null
regularization: 1.0
freeze_radius: false
clip: null
