"""The estimator of `agents.Adaptive`: one Gaussian filter, and what keeps it sound in a shop."""

from torch_mnlb.estimators.adaptive.filter import Filter
from torch_mnlb.estimators.adaptive.likelihood import PooledRounds

__all__ = ["Filter", "PooledRounds"]
