# @package _global_
env:
  _target_: torch_mnlb.simulation.environments.shop.Shop
  items: 2000
  embedding_dim: 16
  norm_bound: 5.0  # for the agents that need one; it leaves out the base rate
  candidates: 100
  capacity: 5
  feature_scale: null

# 100 batches of answers.
horizon: 25600
runs: 10
feedback:
  batch: 256
