_target_: torch_mnlb.agents.EpochThompson
radius: 1.0  # as published
seed: auto
