"""The nested logit (McFadden 1978), in which items of one group draw on the same buyers.

With λ = 1 - similarity, a buyer picks within a group by exp(u/λ), and a group competes with the
others as one item of utility λ·log Σ exp(u/λ). A group of -1 is an item on its own.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb import _linalg as linalg


class Nests(NamedTuple):
    """An offer `[..., K]`, as the plain logit that gives the same probabilities."""

    utilities: Tensor
    within: Tensor  # The log of each item's share of its group.
    members: Tensor  # [..., K, K]: in row i, the shares of the items of i's group
    dissimilarity: Tensor  # [..., 1], λ

    @property
    def crowding(self) -> Tensor:
        """The mean of `within` over each item's group: 0 alone, and -log m among m equals."""
        return linalg.matvec(self.members, self.within)

    @property
    def jacobian(self) -> Tensor:
        """How the plain `utilities` move with the given ones, `[..., K, K]`.

        The similarity moves them as a feature would whose values are `within` (Berry 1994).
        """
        departures = linalg.identity(self.members) - self.members
        return departures / self.dissimilarity.unsqueeze(-1) + self.members


def nests(utilities: Tensor, groups: Tensor, similarity: Tensor, shown: Tensor) -> Nests:
    """For checked input. `similarity` is `[...]`."""
    dissimilarity, utilities = (1 - similarity).unsqueeze(-1), utilities.where(shown, 0)
    grouped = shown & (groups != -1)
    both_grouped = grouped.unsqueeze(-1) & grouped.unsqueeze(-2)
    alike = (groups.unsqueeze(-1) == groups.unsqueeze(-2)) & both_grouped
    sharpened = utilities / dissimilarity
    itself = torch.eye(shown.shape[-1], dtype=torch.bool, device=shown.device)
    rivals = sharpened.unsqueeze(-2).where(alike | itself, -math.inf)
    total = rivals.logsumexp(-1)
    within = sharpened - total
    return Nests(dissimilarity * total + within, within, rivals.softmax(-1), dissimilarity)
