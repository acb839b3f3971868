"""The estimator of `agents.FineTuned`: a diagonal Gaussian over a model's parameters."""

from torch_mnlb.estimators.laplace.filter import Evidence, LaplaceFilter

__all__ = ["Evidence", "LaplaceFilter"]
