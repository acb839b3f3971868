"""Environments, and the loop that plays an agent against one."""

from torch_mnlb.simulation.environments.base import BLOCK, Block, Environment
from torch_mnlb.simulation.loop import Simulation

__all__ = ["BLOCK", "Block", "Environment", "Simulation"]
