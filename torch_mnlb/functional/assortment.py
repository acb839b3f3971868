"""The assortment with the highest expected revenue, by Dinkelbach's iteration.

Ordinary utilities take a short form of it; ranking in the log domain keeps it exact for utilities
in the thousands.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks, kernels
from torch_mnlb._arrays import Array
from torch_mnlb._constants import FIRST_LEVEL
from torch_mnlb._host import uncompiled
from torch_mnlb._linalg import passes_between_waits
from torch_mnlb.functional.dinkelbach import offered, raise_level, revenue_of
from torch_mnlb.functional.nested import checked_similarity
from torch_mnlb.functional.placement import by_gain, place
from torch_mnlb.functional.rules import Constraints, Rules, limits_of

# Within these utilities exp(u)·r neither underflows nor hides a gain behind rounding.
_ORDINARY_UTILITIES = (-100, 8)
_ORDINARY_REWARD = 1e250  # Above it, sums of exp(u)·r could overflow.


@torch.no_grad()
def best_assortment(
    utilities: Tensor,
    rewards: Tensor | None,
    capacity: int,
    mask: Tensor | None = None,
    *,
    rules: Rules | None = None,
    positions: Tensor | None = None,
    groups: Tensor | None = None,
    similarity: Tensor | float = 0.0,
) -> Tensor:
    """The indices `[..., capacity]` of the items that earn most together, padded with -1.

    Args:
        utilities, rewards, mask: `[..., N]`. No rewards means all 1, and no mask all available.
        rules: business rules that the offer obeys.
        positions: `[..., capacity]`, what each slot adds to the utility of its item. The items are
            then in slot order, and an offer of m items takes the first m slots.
        groups, similarity: as for `nested_probabilities`.

    >>> best_assortment(torch.zeros(3), torch.tensor([1.0, 0.1, 0.8]), 3).tolist()
    [0, 2, -1]
    """
    checks.floating("utilities", utilities, 1)
    capacity = checks.integer("capacity", capacity)
    mask = checks.mask(mask, utilities.shape, utilities.device)
    checks.visible("utilities", utilities, mask)
    if rewards is not None:
        rewards = checks.per_item("rewards", rewards, utilities.shape, utilities.device)
        rewards = checks.visible("rewards", rewards, mask)
    if positions is not None:
        shape = (*utilities.shape[:-1], capacity)
        positions = checks.per_item("positions", positions, shape, utilities.device)
        checks.finite("positions", positions)
    search = Search(rewards, capacity, mask, rules, positions=positions)
    if groups is None:
        return search.best(utilities)
    groups = checks.ids(groups, search.available(utilities), "groups")
    return search.best_nested(utilities, groups, checked_similarity(similarity, utilities))


class Search(NamedTuple):
    """The checked arguments of `best_assortment`. Rewards are zero under a false mask.

    Of candidates with equal `ids`, at most one is offered.
    """

    rewards: Tensor | None
    capacity: int
    mask: Tensor | None = None
    rules: Rules | None = None
    outside_option: bool = True
    positions: Tensor | None = None
    ids: Tensor | None = None

    def available(self, utilities: Tensor) -> Tensor:
        return torch.ones_like(utilities, dtype=torch.bool) if self.mask is None else self.mask

    def best(self, utilities: Tensor) -> Tensor:
        """The items `[..., capacity]` that earn most under the plain logit."""
        if not utilities.numel():
            return utilities.new_full((*utilities.shape[:-1], self.capacity), -1, dtype=torch.long)
        slots = min(self.capacity, utilities.shape[-1])
        is_free = self.outside_option and self.rules is None and self.ids is self.positions is None
        if is_free and self.rewards is None:
            items = _top(utilities.masked_fill(~self.available(utilities), -math.inf), slots)
        elif (found := _in_a_kernel(self, utilities)) is not None:
            return self._required_first(found)
        elif is_free and self.rewards is not None:
            # A masked item has a reward of zero, and so is never offered.
            shown = utilities if self.mask is None else utilities.masked_fill(~self.mask, 0)
            items = _best_free(shown.double(), self.rewards.double(), slots)
        else:
            items = self._required_first(self._best_allowed(utilities.double(), slots))
        return pad(items, (0, self.capacity - slots), value=-1)

    def best_nested(self, utilities: Tensor, groups: Tensor, similarity: Tensor) -> Tensor:
        """`best` under the nested logit. That search branches, so it runs on the CPU."""
        if not utilities.numel() or not similarity.any():
            return self.best(utilities)
        shown, slots = self.available(utilities), min(self.capacity, utilities.shape[-1])
        rules = Constraints(self.rules or Rules(), shown, slots, self.ids).on_the_cpu()
        on_the_cpu = Search._make(part.cpu() if isinstance(part, Tensor) else part for part in self)
        # Beyond these bounds, an item's share is 0 or 1 in any precision.
        utilities = utilities.double().masked_fill(~shown, -math.inf)
        utilities = (utilities - (utilities.amax(-1, True) - 200).relu()).clamp_min(-200)
        each = similarity.expand(shown.shape[:-1]).flatten().tolist()
        items = _nested(on_the_cpu._replace(rules=rules), utilities.cpu(), groups.cpu(), each)
        return items.to(shown.device)

    def _best_allowed(self, utilities: Tensor, slots: int) -> Tensor:
        rules = Rules() if self.rules is None else self.rules
        allowed = Constraints(rules, self.available(utilities), slots, self.ids)
        # With no outside option one dear item would always win, so the slots are filled.
        allowed.fill |= not self.outside_option
        rewards = torch.ones_like(utilities) if self.rewards is None else self.rewards.double()
        if self.positions is None:
            return _search(allowed.take_best, utilities, rewards, self.outside_option)
        effects = self.positions[..., :slots].double()
        return place(utilities, rewards, effects, allowed, self.outside_option)

    def _required_first(self, items: Tensor) -> Tensor:
        if self.rules is None or self.rules.required is None or self.positions is not None:
            return items
        flags = self.rules.required.to(items.device).expand(*items.shape[:-1], -1)
        required = offered(flags, items) & (items >= 0)
        return items.gather(-1, required.argsort(dim=-1, descending=True, stable=True))


@uncompiled
def _in_a_kernel(search: Search, utilities: Tensor) -> Tensor | None:
    is_large = utilities.shape[-1] > kernels.LARGEST_REQUEST and search.rules is None
    if utilities.is_cpu and not is_large and kernels.enabled():
        with contextlib.suppress(kernels.DeclinedError):
            given = _as_arrays(search, utilities)
            kernels.decline_unless(kernels.entries().best_offers(*given))
            return torch.from_numpy(given[-1]).view(*utilities.shape[:-1], -1)
    return None


@uncompiled
def _nested(search: Search, utilities: Tensor, groups: Tensor, similarity: list[float]) -> Tensor:
    given = _as_arrays(search, utilities)
    nests = kernels.per_item(groups, tuple(utilities.shape), torch.int64), np.array(similarity)
    if not kernels.entries().best_nested_offers(*given, *nests):
        raise ValueError("with groups, each reward must be 0, or of a size from 1e-100 to 1e100")
    return torch.from_numpy(given[-1]).view(*utilities.shape[:-1], -1)


def _as_arrays(
    search: Search, utilities: Tensor
) -> tuple[Array, Array, Array, kernels.Limits, Array, Array | None, Array]:
    """The arguments of a kernel's search, the last of which is room for the items."""
    shape, positions = tuple(utilities.shape), None
    if search.positions is not None:
        slots = (*shape[:-1], search.capacity)
        positions = kernels.per_item(search.positions, slots, torch.float64)[:, None]
    return (
        kernels.per_item(utilities, shape, torch.float64)[:, None],
        kernels.per_item(search.rewards, shape, torch.float64),
        kernels.per_item(search.mask, shape, torch.bool),
        limits_of(search.rules, shape, search.capacity, search.outside_option),
        kernels.per_item(search.ids, shape, torch.int64),
        positions,
        np.empty((math.prod(shape[:-1]), 1, search.capacity), np.int64),
    )


def _best_free(utilities: Tensor, rewards: Tensor, slots: int) -> Tensor:
    lowest, highest, dearest = checks.read(*utilities.aminmax(), rewards.aminmax().max)
    low, high = _ORDINARY_UTILITIES
    if low < lowest and highest < high and dearest < _ORDINARY_REWARD:
        return _search_ordinary(utilities.exp(), rewards, slots, math.exp(highest), dearest)
    return _search(lambda u, margins: _top(u + margins.relu().log(), slots), utilities, rewards)


def _top(scores: Tensor, slots: int) -> Tensor:
    scores, items = scores.topk(slots)
    return items.masked_fill_(scores.isneginf(), -1)


def _climb(
    attraction: Tensor, worth: Tensor, level: Tensor, slots: int, ceiling: float
) -> tuple[Tensor, Tensor, Tensor]:
    """One pass on `attraction` = exp(u), which is at most `ceiling`, and `worth` = exp(u)·reward.

    Returns the best items at `level` `[..., 1]`, whether they earn more than it, and their revenue.
    """
    gains, items = (worth - attraction * level).relu().topk(slots)
    excess = gains.sum(-1, keepdim=True) - level
    rising = excess > level * 1e-15 * (10 + slots * ceiling)  # Smaller gains are rounding.
    total = (attraction.gather(-1, items) * gains.sign()).sum(-1, keepdim=True)
    return items.masked_fill(gains == 0, -1), rising, level + excess / (1 + total)


def _search_ordinary(
    attraction: Tensor, rewards: Tensor, slots: int, ceiling: float, dearest: float
) -> Tensor:
    worth = attraction * rewards
    guess = torch.full_like(attraction[..., :1], FIRST_LEVEL * max(dearest, 0))
    # Far above the best revenue, the first pass may round to a level that no set reaches.
    level = (_climb(attraction, worth, guess, slots, ceiling)[2] - 1e-12 * guess).relu()
    while True:
        for _ in passes_between_waits(attraction):
            items, rising, level = _climb(attraction, worth, level, slots, ceiling)
        if not rising.any():
            return items


def _search(
    take_best: Callable[[Tensor, Tensor], Tensor],
    utilities: Tensor,
    rewards: Tensor,
    outside_option: bool = True,
) -> Tensor:
    def best_at(level: Tensor) -> tuple[Tensor, Tensor]:
        items = take_best(utilities, rewards - level)
        shown = offered(utilities, items), offered(rewards, items), items >= 0
        return items, revenue_of(*shown, outside_option)

    items = raise_level(best_at, rewards.new_zeros(()))
    shown = offered(utilities, items), offered(rewards, items), items >= 0
    return by_gain(items, utilities, rewards, revenue_of(*shown, outside_option))
