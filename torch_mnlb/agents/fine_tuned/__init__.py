"""Agents that go on training a user's own model, which gives utilities."""

from torch_mnlb.agents.fine_tuned.agent import FineTuned
from torch_mnlb.agents.fine_tuned.epsilon_greedy import EpsilonGreedy

__all__ = ["EpsilonGreedy", "FineTuned"]
