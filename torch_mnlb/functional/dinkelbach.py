"""Dinkelbach's iteration, which maximises a ratio such as the expected revenue.

A set earns more than a level R exactly when its sum of exp(uᵢ)(rᵢ - R) exceeds R. So take the set
with the largest such sum, raise R to its revenue, and repeat.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_mnlb._constants import MARGIN
from torch_mnlb.model.likelihood import item_probabilities


def raise_level(best_at: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor) -> Tensor:
    """The best items, where `best_at(level)` gives that level's set and its revenue `[..., 1]`."""
    items, revenue = best_at(start)
    while True:
        margin = revenue.abs() * MARGIN + 1e-300  # The constant covers a revenue that underflowed.
        rival, earned = best_at(revenue + margin)
        better = earned > revenue + margin / 2
        if not better.any():
            return items
        items, revenue = torch.where(better, rival, items), torch.where(better, earned, revenue)


def offered(values: Tensor, items: Tensor) -> Tensor:
    """The values `[..., K]` of the offered items. Empty slots hold those of item 0."""
    return values.gather(-1, items.clamp_min(0))


def revenue_of(
    utilities: Tensor, rewards: Tensor, shown: Tensor, outside_option: bool = True
) -> Tensor:
    """Unchecked expected revenue `[..., 1]`."""
    return (item_probabilities(utilities, shown, outside_option) * rewards).sum(-1, keepdim=True)
