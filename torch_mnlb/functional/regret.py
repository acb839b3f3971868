"""Bounds on an offer's regret within a confidence set. docs/certified.md proves them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _constants as constants
from torch_mnlb.functional.assortment import Search
from torch_mnlb.functional.choice import revenue_range
from torch_mnlb.functional.dinkelbach import offered, raise_level, revenue_of
from torch_mnlb.functional.rules import Constraints, Rules


class Box(NamedTuple):
    """Candidates `[..., N]` whose utilities lie between `lower` and `upper`."""

    lower: Tensor
    upper: Tensor
    rewards: Tensor
    available: Tensor

    def revenue_range(self, items: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper, rewards = (offered(part, items) for part in self[:3])
        return revenue_range(lower, upper, rewards, items >= 0)

    def optimistic_offer(
        self, capacity: int, rules: Rules | None, ids: Tensor | None = None
    ) -> Tensor:
        """The allowed offer with the highest revenue anywhere in the box."""
        if rules is None:
            return Search(self.rewards, capacity, self.available, ids=ids).best(self.upper)
        allowed = Constraints(rules, self.available, capacity, ids)

        def best_at(level: Tensor) -> tuple[Tensor, Tensor]:
            # Rules can force in an item that loses revenue, and it loses least at its lower end.
            utilities = torch.where(self.rewards > level, self.upper, self.lower)
            items = allowed.take_best(utilities, self.rewards - level)
            shown = offered(utilities, items), offered(self.rewards, items), items >= 0
            return items, revenue_of(*shown)

        items = raise_level(best_at, self.rewards.new_zeros(()))
        return pad(items, (0, capacity - items.shape[-1]), value=-1)

    def swap_bound(self, items: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """The most that any offer can earn above `items`, whose revenue is in [low, high].

        An item in both offers has one utility, not a high one there and a low one here. So only the
        items that are swapped count, and the bound is zero where no swap can gain.
        """
        places = torch.where(items < 0, self.lower.shape[-1], items)
        inside = pad(torch.zeros_like(self.available), (0, 1)).scatter(-1, places, True)[..., :-1]
        least, most = self.lower.exp() * self.available, self.upper.exp() * self.available
        margins = self.rewards - torch.stack([low, high]).unsqueeze(-1)
        attraction = torch.where(inside, least, most).expand_as(margins)
        worth = torch.where(inside, torch.minimum(least * margins, most * margins), most * margins)
        held = (worth * inside).sum(-1, keepdim=True)
        gain, slots = torch.zeros_like(held), min(items.shape[-1], worth.shape[-1])
        for _ in range(constants.SWAP_PASSES):
            scores, best = (worth - gain * attraction).relu().topk(slots)
            excess = (scores.sum(-1, keepdim=True) - held - gain).relu()
            bound = gain + excess
            gain = gain + excess / (1 + (attraction.gather(-1, best) * (scores > 0)).sum(-1, True))
        too_large = (self.available & (self.upper > constants.LARGEST_SWAP_UTILITY)).any(-1)
        return bound.squeeze(-1).amax(0).masked_fill(too_large, math.inf)


def joint_low(centres: Tensor, rows: Tensor, rewards: Tensor, shown: Tensor, low: Tensor) -> Tensor:
    """Raise `low`, a bound on an offer's revenue, where its utilities cannot all be low at once.

    They are `centres` `[..., K]` plus `rows` `[..., K, d]` times one vector of norm at most 1.
    """
    gram, logits = rows @ rows.mT, centres
    cheapest = rewards.masked_fill(~shown, math.inf).amin(-1)
    usable = (low > 0) & (low < cheapest) & shown.any(-1)
    for _ in range(constants.JOINT_PASSES):
        weighted = (logits + (rewards - low.unsqueeze(-1)).log()).masked_fill(~shown, -math.inf)
        shares = weighted.softmax(-1)
        pushed = (gram @ shares.unsqueeze(-1)).squeeze(-1)
        spread = (shares * pushed).sum(-1).clamp_min(torch.finfo(low.dtype).tiny).sqrt()
        # By Jensen's inequality, log Σ exp(u)(r - low) is at least this, whatever the shares.
        least = weighted.logsumexp(-1) + (shares * (centres - logits)).sum(-1) - spread
        raised = cheapest / (1 + (cheapest - low) * (-least).exp())
        low = torch.where(usable & (low < raised) & (raised < cheapest), raised, low)
        logits = logits.lerp(centres - pushed / spread.unsqueeze(-1), constants.JOINT_DAMPING)
    return low
