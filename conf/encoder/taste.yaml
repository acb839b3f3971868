# For fit: the columns in data.context shift the coefficients.
_target_: torch_mnlb.encoders.Taste
hidden: 8
penalty: null  # held-out rounds choose it
seed: 0
trainer: null
