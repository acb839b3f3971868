"""The estimator of `agents.Adaptive`: a Gaussian filter that sets its own prior and units."""

from torch_mnlb.estimators.adaptive.filter import Filter
from torch_mnlb.estimators.adaptive.pooled_rounds import PooledRounds

__all__ = ["Filter", "PooledRounds"]
