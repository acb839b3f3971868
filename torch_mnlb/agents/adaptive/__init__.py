"""The default agent."""

from torch_mnlb.agents.adaptive.agent import Adaptive

__all__ = ["Adaptive"]
