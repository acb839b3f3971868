# @package _global_
env:
  _target_: torch_mnlb.simulation.environments.customers.Regulars
  items: 300
  brands: 8
  customers: 1000
  loyalty: 1.5  # the spread of a customer's liking for a brand
  candidates: 40
  capacity: 4
  norm_bound: 5.0  # for the agents that need one

# 150 batches of answers.
horizon: 30000
runs: 5
feedback:
  batch: 200
