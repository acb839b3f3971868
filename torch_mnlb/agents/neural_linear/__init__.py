"""The agent around a learned encoder, with its memory, its refits and their thread."""

from torch_mnlb.agents.neural_linear.agent import NeuralLinear

__all__ = ["NeuralLinear"]
