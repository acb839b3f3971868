"""The assortment with the highest expected revenue, by Dinkelbach's iteration.

Ordinary utilities take a short form of it; ranking in the log domain keeps it exact for utilities
in the thousands.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks
from torch_mnlb._host import uncompiled
from torch_mnlb.functional.dinkelbach import offered, raise_level, revenue_of
from torch_mnlb.functional.linalg import passes_between_waits
from torch_mnlb.functional.placement import by_gain, place
from torch_mnlb.functional.rules import Constraints, Rules
from torch_mnlb.kernels.arrays import LARGEST_REQUEST, DeclinedError, per_item
from torch_mnlb.kernels.constants import FIRST_LEVEL
from torch_mnlb.kernels.dispatch import kernels_for

# Within these utilities exp(u)·r neither underflows nor hides a gain behind rounding.
_ORDINARY_UTILITIES = (-100, 8)
_ORDINARY_REWARD = 1e250  # above it, sums of exp(u)·r could overflow


@torch.no_grad()
def best_assortment(
    utilities: Tensor,
    rewards: Tensor | None,
    capacity: int,
    mask: Tensor | None = None,
    *,
    rules: Rules | None = None,
    positions: Tensor | None = None,
) -> Tensor:
    """Indices `[..., capacity]` of the best items, padded with -1. No rewards means all 1.

    `positions` `[..., capacity]` is what each slot adds to the utility of its item. The items are
    then in slot order, and an offer of m items takes the first m slots.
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
    return optimise(utilities, rewards, capacity, mask, rules, positions=positions)


def optimise(
    utilities: Tensor,
    rewards: Tensor | None,
    capacity: int,
    mask: Tensor | None = None,
    rules: Rules | None = None,
    outside_option: bool = True,
    positions: Tensor | None = None,
    ids: Tensor | None = None,
) -> Tensor:
    """`best_assortment` for checked input, whose rewards are zero under a false mask.

    Of candidates with equal `ids`, at most one is offered.
    """
    if not utilities.numel():
        return utilities.new_full((*utilities.shape[:-1], capacity), -1, dtype=torch.long)
    slots = min(capacity, utilities.shape[-1])
    free = rules is None and outside_option and ids is None
    if free and (rewards is not None or positions is not None):
        with contextlib.suppress(DeclinedError):
            return _compiled(utilities, rewards, capacity, mask, positions)
    if not free or positions is not None:
        available = torch.ones_like(utilities, dtype=torch.bool) if mask is None else mask
        allowed = Constraints(Rules() if rules is None else rules, available, slots, ids)
        # With no outside option one dear item would always win, so the slots are filled.
        allowed.fill |= not outside_option
        payoffs = torch.ones_like(utilities) if rewards is None else rewards
        given = utilities.double(), payoffs.double()
        if positions is None:
            items = _search(allowed.take_best, *given, outside_option)
        else:
            items = place(*given, positions[..., :slots].double(), allowed, outside_option)
    elif rewards is None:
        ranked = utilities if mask is None else utilities.masked_fill(~mask, -math.inf)
        items = _top(ranked, slots)
    else:
        utilities, rewards = utilities.double(), rewards.double()
        if mask is not None:
            utilities = utilities.masked_fill(~mask, 0)  # a reward of zero is never offered
        lowest, highest, dearest = checks.read(*utilities.aminmax(), rewards.aminmax().max)
        low, high = _ORDINARY_UTILITIES
        if low < lowest and highest < high and dearest < _ORDINARY_REWARD:
            items = _search_ordinary(utilities.exp(), rewards, slots, math.exp(highest), dearest)
        else:
            items = _search(
                lambda u, margins: _top(u + margins.relu().log(), slots), utilities, rewards
            )
            revenue = revenue_of(offered(utilities, items), offered(rewards, items), items >= 0)
            items = by_gain(items, utilities, rewards, revenue)
    return items if slots == capacity else pad(items, (0, capacity - slots), value=-1)


@uncompiled
def _compiled(
    utilities: Tensor,
    rewards: Tensor | None,
    capacity: int,
    mask: Tensor | None,
    positions: Tensor | None,
) -> Tensor:
    shape = tuple(utilities.shape)
    compiled = kernels_for(None, utilities.is_cpu, torch.float64)
    if compiled is None or shape[-1] > LARGEST_REQUEST:
        raise DeclinedError
    values, payoffs = (per_item(part, shape, torch.float64) for part in (utilities, rewards))
    items, effects = np.empty((len(values), capacity), np.int64), np.empty((len(values), 0))
    if positions is not None:
        effects = per_item(positions, (*shape[:-1], capacity), torch.float64)
    shown = per_item(mask, shape, torch.bool)
    if not compiled.best_assortments(values, payoffs, shown, effects, items):
        raise DeclinedError
    return torch.from_numpy(items).view(*shape[:-1], capacity)


def _top(scores: Tensor, slots: int) -> Tensor:
    scores, items = scores.topk(slots)
    return items.masked_fill_(scores.isneginf(), -1)


def _climb(
    appeal: Tensor, worth: Tensor, level: Tensor, slots: int, ceiling: float
) -> tuple[Tensor, Tensor, Tensor]:
    """One pass on `appeal` = exp(u), which is at most `ceiling`, and `worth` = appeal·reward.

    Returns the best items at `level` `[..., 1]`, whether they earn more than it, and their revenue.
    """
    gains, items = (worth - appeal * level).relu().topk(slots)
    excess = gains.sum(-1, keepdim=True) - level
    rising = excess > level * 1e-15 * (10 + slots * ceiling)  # smaller gains are rounding
    total = (appeal.gather(-1, items) * gains.sign()).sum(-1, keepdim=True)
    return items.masked_fill(gains == 0, -1), rising, level + excess / (1 + total)


def _search_ordinary(
    appeal: Tensor, rewards: Tensor, slots: int, ceiling: float, dearest: float
) -> Tensor:
    worth = appeal * rewards
    guess = torch.full_like(appeal[..., :1], FIRST_LEVEL * max(dearest, 0))
    # Far above the best revenue, the first pass may round to a level that no set reaches.
    level = (_climb(appeal, worth, guess, slots, ceiling)[2] - 1e-12 * guess).relu()
    while True:
        for _ in passes_between_waits(appeal):
            items, rising, level = _climb(appeal, worth, level, slots, ceiling)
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

    return raise_level(best_at, rewards.new_zeros(()))
