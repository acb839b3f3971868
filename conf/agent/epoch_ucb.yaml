_target_: torch_mnlb.agents.EpochUCB
constant: 48.0  # as published
