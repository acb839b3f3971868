_target_: torch_mnlb.simulation.environments.shop.RarePurchases
dim: 8  # the price is one more
norm_bound: 5.0
candidates: 50
capacity: 5
feature_scale: null
