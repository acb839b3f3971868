_target_: torch_mnlb.simulation.environments.synthetic.Drifting
dim: 5
norm_bound: 5.0
candidates: 50
capacity: 5
rewards: random
period: 3000
feature_scale: null
