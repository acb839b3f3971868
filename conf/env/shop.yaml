# @package _global_
env:
  _target_: torch_mnlb.simulation.environments.shop.Shop
  items: 2000
  embedding_dim: 16
  norm_bound: 5.0  # for the agents that need one; it leaves out the base rate
  candidates: 100
  capacity: 5
  feature_scale: null
  bare: false  # give agents no scores or ids
  # What happens to live traffic. The last three are in rounds.
  sale: 0.0  # added to every utility, for `length` from `start`
  nights: 0.0  # added for half of each `period`, and taken off for the other half
  outage: 0.0  # the share of purchases reported as nothing, for `length` from `start`
  bots: 0.0  # that share in the first quarter of each `period`
  trends: 0.0  # the spread of a part of each item's utility that is new every `length`
  placeholder: null  # one candidate's value for every feature, in five visits from `start`
  gaps: 0.0  # the share of qualities that are NaN
  start: 10240
  length: 7680
  period: 5120

# 100 batches of answers.
horizon: 25600
runs: 10
feedback:
  batch: 256
