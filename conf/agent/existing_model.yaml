# The control for env=shop: the top items by exp(score) times reward.
_target_: torch_mnlb.agents.controls.ExistingModel
