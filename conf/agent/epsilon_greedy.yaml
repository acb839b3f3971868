# @package _global_
# The encoder is the model that is fine-tuned, so it must give utilities.
defaults:
  - override /encoder: ranker
  - _self_

agent:
  _target_: torch_mnlb.agents.EpsilonGreedy
  epsilon: 0.05
  optimizer: Adam
  learning_rate: 0.005
  settings: {}
  seed: auto
