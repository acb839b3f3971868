_target_: torch_mnlb.simulation.environments.synthetic.FixedCatalogue
dim: 10
norm_bound: 5.0
candidates: 50
capacity: 2
rewards: uniform
feature_scale: null
