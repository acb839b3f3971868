"""The estimator of `agents.Adaptive`: a few Gaussian posteriors that compete for the lead."""

from torch_mnlb.estimators.adaptive.ensemble import Ensemble

__all__ = ["Ensemble"]
