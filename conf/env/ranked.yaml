_target_: torch_mnlb.simulation.environments.synthetic.Ranked
length: 3  # how many of the offered items a customer ranks
dim: 10
norm_bound: 5.0
candidates: 50
capacity: 5
rewards: uniform
feature_scale: null
