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
from torch_mnlb._arrays import Array
from torch_mnlb._constants import FIRST_LEVEL
from torch_mnlb._host import uncompiled
from torch_mnlb._linalg import passes_between_waits
from torch_mnlb.functional.dinkelbach import offered, raise_level, revenue_of
from torch_mnlb.functional.nested import checked_similarity
from torch_mnlb.functional.placement import by_gain, place
from torch_mnlb.functional.rules import Constraints, Rules, limits_of
from torch_mnlb.kernels.arrays import LARGEST_REQUEST, DeclinedError, decline_unless, per_item
from torch_mnlb.kernels.dispatch import kernels_for
from torch_mnlb.kernels.groups import Limits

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
    groups: Tensor | None = None,
    similarity: Tensor | float = 0.0,
) -> Tensor:
    """Indices `[..., capacity]` of the best items, padded with -1. No rewards means all 1.

    `positions` `[..., capacity]` is what each slot adds to the utility of its item. The items are
    then in slot order, and an offer of m items takes the first m slots. `groups` and
    `similarity` are as for `nested_probabilities`.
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
    if groups is None:
        return optimise(utilities, rewards, capacity, mask, rules, positions=positions)
    shown = torch.ones_like(utilities, dtype=torch.bool) if mask is None else mask
    alike = checks.ids(groups, shown, "groups"), checked_similarity(similarity, utilities)
    return optimise_nested(
        utilities, rewards, capacity, shown, rules, True, positions, None, *alike
    )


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
    if not free or rewards is not None or positions is not None:
        with contextlib.suppress(DeclinedError):
            given = utilities, rewards, capacity, mask, rules, outside_option, positions, ids
            return _required_first(_compiled(*given), rules, positions)
    if not free or positions is not None:
        available = torch.ones_like(utilities, dtype=torch.bool) if mask is None else mask
        allowed = Constraints(Rules() if rules is None else rules, available, slots, ids)
        # With no outside option one dear item would always win, so the slots are filled.
        allowed.fill |= not outside_option
        payoffs = torch.ones_like(utilities) if rewards is None else rewards
        values = utilities.double(), payoffs.double()
        if positions is None:
            items = _required_first(
                _search(allowed.take_best, *values, outside_option), rules, None
            )
        else:
            items = place(*values, positions[..., :slots].double(), allowed, outside_option)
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
    return items if slots == capacity else pad(items, (0, capacity - slots), value=-1)


@uncompiled
def optimise_nested(
    utilities: Tensor,
    rewards: Tensor | None,
    capacity: int,
    shown: Tensor,
    rules: Rules | None,
    outside_option: bool,
    positions: Tensor | None,
    ids: Tensor | None,
    groups: Tensor,
    similarity: Tensor,
) -> Tensor:
    """`optimise` under the nested logit. Its search branches, so it runs on the CPU."""
    if not utilities.numel() or not similarity.any():
        return optimise(utilities, rewards, capacity, shown, rules, outside_option, positions, ids)
    from torch_mnlb.kernels.nested import best_nested_offers  # which may import Numba

    checked = Constraints(rules or Rules(), shown, min(capacity, utilities.shape[-1]), ids)
    # Beyond these, an item's share is 0 or 1 in any precision.
    utilities = utilities.double().masked_fill(~shown, -math.inf)
    utilities = (utilities - (utilities.amax(-1, True) - 200).relu()).clamp_min(-200)
    rewards, positions, ids = (
        None if part is None else part.cpu() for part in (rewards, positions, ids)
    )
    given = utilities.cpu(), rewards, capacity, shown.cpu(), checked.on_the_cpu()
    asked = _flattened(*given, outside_option, positions, ids)
    each = np.array(similarity.expand(shown.shape[:-1]).flatten().tolist())
    if not best_nested_offers(*asked, per_item(groups.cpu(), shown.shape, torch.int64), each):
        raise ValueError("with groups, each reward must be 0, or of a size from 1e-100 to 1e100")
    return torch.from_numpy(asked[-1]).view(*shown.shape[:-1], capacity).to(shown.device)


@uncompiled
def _compiled(
    utilities: Tensor,
    rewards: Tensor | None,
    capacity: int,
    mask: Tensor | None,
    rules: Rules | None,
    outside_option: bool,
    positions: Tensor | None,
    ids: Tensor | None,
) -> Tensor:
    compiled = kernels_for(None, utilities.is_cpu, torch.float64)
    if compiled is None or (utilities.shape[-1] > LARGEST_REQUEST and rules is None):
        raise DeclinedError
    asked = _flattened(utilities, rewards, capacity, mask, rules, outside_option, positions, ids)
    decline_unless(compiled.best_offers(*asked))
    return torch.from_numpy(asked[-1]).view(*utilities.shape[:-1], capacity)


def _flattened(
    utilities: Tensor,
    rewards: Tensor | None,
    capacity: int,
    mask: Tensor | None,
    rules: Rules | None,
    outside_option: bool,
    positions: Tensor | None,
    ids: Tensor | None,
) -> tuple[Array, Array, Array, Limits, Array, Array, Array]:
    """The arguments of a kernel's search, of which the last is room for the items."""
    shape = tuple(utilities.shape)
    values, payoffs = (per_item(part, shape, torch.float64) for part in (utilities, rewards))
    effects = per_item(positions, (*shape[:-1], capacity), torch.float64)
    limits = limits_of(rules, shape, capacity, outside_option)
    items = np.empty((len(values), 1, capacity), np.int64)
    rows = per_item(mask, shape, torch.bool), limits, per_item(ids, shape, torch.int64)
    return values[:, None], payoffs, *rows, effects[:, None], items


def _required_first(items: Tensor, rules: Rules | None, positions: Tensor | None) -> Tensor:
    if rules is None or rules.required is None or positions is not None:
        return items
    flags = rules.required.to(items.device).expand(*items.shape[:-1], -1)
    required = offered(flags, items) & (items >= 0)
    return items.gather(-1, required.argsort(dim=-1, descending=True, stable=True))


def _top(scores: Tensor, slots: int) -> Tensor:
    scores, items = scores.topk(slots)
    return items.masked_fill_(scores.isneginf(), -1)


def _climb(
    attraction: Tensor, worth: Tensor, level: Tensor, slots: int, ceiling: float
) -> tuple[Tensor, Tensor, Tensor]:
    """One pass on `attraction` = exp(u), which is at most `ceiling`, and `worth` = appeal·reward.

    Returns the best items at `level` `[..., 1]`, whether they earn more than it, and their revenue.
    """
    gains, items = (worth - attraction * level).relu().topk(slots)
    excess = gains.sum(-1, keepdim=True) - level
    rising = excess > level * 1e-15 * (10 + slots * ceiling)  # smaller gains are rounding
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
