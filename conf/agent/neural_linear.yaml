# @package _global_
defaults:
  - /agent@agent.head: online_ucb
  - override /encoder: mlp
  - _self_

agent:
  _target_: torch_mnlb.agents.NeuralLinear
  frozen: false
  memory: 10000
  first_refit: 50
  refit_growth: 1.5
  learning_rate: 0.02
  penalty: null  # 3, and a refit is kept unless the initial encoder predicts better
  background: false
  batch_size: 256
  seed: auto
  trainer:
    max_steps: null  # 200, unless another limit is given
  head:
    norm_bound: null
    radius: 3.0  # learned features need more exploration than fixed ones; for adaptive, set 0.3
