# @package _global_
# Frozen text features, the user and film ids under an Adaptive head. Needs data.path.
defaults:
  - override /encoder: text_two_tower
  - override /env: movielens
  - override /agent: neural_linear
  - override /agent@agent.head: adaptive
  - _self_

horizon: 10000
runs: 4
encoder:
  dim: 8
  pretrained:
    projection: 32
agent:
  first_refit: 1000
  refit_growth: 2
  learning_rate: 0.005
  head:
    radius: 0.3
