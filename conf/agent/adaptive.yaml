_target_: torch_mnlb.agents.Adaptive
positions: false
radius: 0.3
max_ids: 1048576
seed: auto
