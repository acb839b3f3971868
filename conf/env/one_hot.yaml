_target_: torch_mnlb.simulation.environments.synthetic.OneHot
norm_bound: 5.0
candidates: 20
capacity: 2
rewards: uniform
feature_scale: null
