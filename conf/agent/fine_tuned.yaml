# @package _global_
# The encoder is the model that is fine-tuned, so it must give utilities.
defaults:
  - override /encoder: ranker
  - _self_

agent:
  _target_: torch_mnlb.agents.FineTuned
  positions: false
  radius: 0.3
  seed: auto
