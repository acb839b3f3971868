_target_: torch_mnlb.encoders.Ranker
item_dim: auto
context_dim: auto
hidden: [64]
