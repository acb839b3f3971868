_target_: torch_mnlb.simulation.environments.synthetic.Nonlinear
dim: 3
norm_bound: 5.0
candidates: 100
capacity: 5
rewards: uniform
feature_scale: null
