"""The default agent."""

from torch_mnlb.agents.adaptive.agent import Adaptive, knows

__all__ = ["Adaptive", "knows"]
