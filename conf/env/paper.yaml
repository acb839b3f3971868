_target_: torch_mnlb.simulation.environments.synthetic.Paper
dim: 5
norm_bound: 1.0
candidates: 50
capacity: 5
rewards: random  # or uniform: all 1
boundary: false
feature_scale: null
