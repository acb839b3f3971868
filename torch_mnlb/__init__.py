"""Assortment bandits under the multinomial logit model."""

from torch_mnlb import agents, distributed, encoders, estimators, exploration, functional, nn
from torch_mnlb.agents import Offer
from torch_mnlb.core.storage import load
from torch_mnlb.functional import Rules

__version__ = "0.1.0"
__all__ = [
    "Offer",
    "Rules",
    "agents",
    "distributed",
    "encoders",
    "estimators",
    "exploration",
    "functional",
    "load",
    "nn",
]
