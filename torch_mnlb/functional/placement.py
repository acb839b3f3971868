"""The best ordered offer where each slot adds to the utility of its item.

In Dinkelbach's iteration, the item with the largest exp(u)(r - R) gets the best slot, the next the
second best, and so on (Abeliuk, Berbeglia, Cebrian and Van Hentenryck 2016). An offer of m items
takes the first m slots, which need not be the best m, so every m is tried.
"""

import math

import torch
from torch import Tensor

from torch_mnlb.functional.dinkelbach import offered, raise_level, revenue_of
from torch_mnlb.functional.rules import Constraints, gain_order


def place(
    utilities: Tensor,
    rewards: Tensor,
    positions: Tensor,
    allowed: Constraints,
    outside_option: bool,
) -> Tensor:
    """Items `[..., K]` in slot order, for `positions` `[..., K]` and checked float64 input."""
    slots = torch.arange(positions.shape[-1], device=positions.device)
    sizes = torch.arange(len(slots) + 1, device=positions.device)
    used = slots < sizes.unsqueeze(-1)  # Row m is the offer of m items.
    effects = positions.unsqueeze(-2).masked_fill(~used, -math.inf)
    # The best slot gets 0.
    merit = effects.argsort(dim=-1, descending=True, stable=True).argsort(-1)

    def best_at(level: Tensor) -> tuple[Tensor, Tensor]:
        # The best allowed set of each size is a prefix of this one, losses included.
        fullest = allowed.take_best(utilities, rewards - level, fill=True)
        items = fullest.unsqueeze(-2).masked_fill(~used, -1)
        each_size = *items.shape[:-1], -1
        values, payoffs = (p.unsqueeze(-2).expand(each_size) for p in (utilities, rewards))
        ranked = by_gain(items, values, payoffs, level.unsqueeze(-1))
        items = ranked.gather(-1, merit.expand_as(items))
        shown = offered(values, items) + positions.unsqueeze(-2)
        earned = revenue_of(shown, offered(payoffs, items), items >= 0, outside_option).squeeze(-1)
        most = (fullest >= 0).sum(-1, keepdim=True)
        least = most if allowed.fill else allowed.required.sum(-1, keepdim=True)
        barred = (sizes < least) | (sizes > most)
        revenue, size = earned.masked_fill(barred, -math.inf).max(-1, True)
        return items.take_along_dim(size.unsqueeze(-1), -2).squeeze(-2), revenue

    return raise_level(best_at, torch.zeros_like(rewards[..., :1]))


def by_gain(items: Tensor, utilities: Tensor, rewards: Tensor, level: Tensor) -> Tensor:
    """`items` by falling exp(u)(r - level), which is what each gains from a better slot."""
    margins = offered(rewards, items) - level
    tier = margins.sign().masked_fill(items < 0, -math.inf)
    return items.gather(-1, gain_order(offered(utilities, items), margins, tier)[0])
