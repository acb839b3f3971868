# @package _global_
env:
  _target_: torch_mnlb.simulation.environments.customers.Lookalikes
  families: 80
  size: 5
  similarity: 0.7  # 0 is the plain logit
  style_dim: 6
  candidates: 60
  capacity: 4
  norm_bound: 5.0  # for the agents that need one

# 150 batches of answers.
horizon: 30000
runs: 5
feedback:
  batch: 200
