"""Dinkelbach's iteration for one request, on each item's `appeal` = exp(utility)."""

import math

import numpy as np

from torch_mnlb.kernels.constants import MARGIN
from torch_mnlb.kernels.groups import Array
from torch_mnlb.kernels.inputs import LARGEST_UTILITY, read_request
from torch_mnlb.kernels.jit import kernel


@kernel
def rank(
    appeal: Array, payoffs: Array, level: float, floor: float, top: Array, gains: Array
) -> int:
    """Put the items with the largest appeal·(payoff - level) above `floor` in `top`; count them.

    An appeal of zero marks an item that is not available.
    """
    count, slots = 0, len(top)
    for item in range(len(appeal)):
        gain = appeal[item] * (payoffs[item] - level)
        if gain > floor and appeal[item] > 0:
            place = min(count, slots - 1)
            while place and gains[place - 1] < gain:
                gains[place], top[place] = gains[place - 1], top[place - 1]
                place -= 1
            gains[place], top[place] = gain, item
            count = min(count + 1, slots)
            if count == slots:
                floor = gains[slots - 1]
    return count


@kernel
def search(
    appeal: Array, payoffs: Array, level: float, items: Array, top: Array, gains: Array
) -> float:
    """Write the best offer to `items`, by falling gain, and return its revenue.

    Every `level` will do to start from. `top` and `gains` are room to work in.
    """
    best, size = -1.0, 0
    items.fill(-1)
    while True:
        count = rank(appeal, payoffs, level, 0.0, top, gains)
        worth, total = 0.0, 1.0
        for slot in range(count):
            worth += appeal[top[slot]] * payoffs[top[slot]]
            total += appeal[top[slot]]
        if not worth / total > best * (1 + MARGIN / 2):
            break
        best, size = worth / total, count
        level = best * (1 + MARGIN)
        for slot in range(len(items)):
            items[slot] = top[slot] if slot < count else -1
    for slot in range(1, size):
        item, place = items[slot], slot
        gain = appeal[item] * (payoffs[item] - best)
        while place and appeal[items[place - 1]] * (payoffs[items[place - 1]] - best) < gain:
            items[place] = items[place - 1]
            place -= 1
        items[place] = item
    return best


@kernel
def place(appeal: Array, payoffs: Array, positions: Array, items: Array) -> None:
    """As `functional.placement.place`, with no rules."""
    slots = len(items)
    top, gains, trial = np.empty(slots, np.int64), np.empty(slots), np.empty(slots, np.int64)
    best, rising = 0.0, True
    items.fill(-1)
    while rising:
        rising = False
        most = rank(appeal, payoffs, best * (1 + MARGIN), -math.inf, top, gains)
        for size in range(1, most + 1):
            worth, total = 0.0, 1.0
            for slot in range(size):
                merit = 0
                for other in range(size):
                    ahead = positions[other] == positions[slot] and other < slot
                    merit += positions[other] > positions[slot] or ahead
                trial[slot] = top[merit]
                weight = appeal[top[merit]] * math.exp(positions[slot])
                worth, total = worth + weight * payoffs[top[merit]], total + weight
            if worth / total > best * (1 + MARGIN / 2):
                best, rising = worth / total, True
                for slot in range(slots):
                    items[slot] = trial[slot] if slot < size else -1


@kernel
def best_offer(
    utilities: Array, payoffs: Array, shown: Array, positions: Array, items: Array
) -> bool:
    """The best offer for one request, whose `utilities` become its appeals."""
    for effect in positions:
        if not abs(effect) < LARGEST_UTILITY / 5:
            return False
    for i in range(len(utilities)):
        if shown[i] and not abs(utilities[i]) < LARGEST_UTILITY:
            return False
        utilities[i] = math.exp(utilities[i]) if shown[i] else 0.0
    if len(positions):
        place(utilities, payoffs, positions, items)
    else:
        search(utilities, payoffs, 0.0, items, np.empty_like(items), np.empty(len(items)))
    return True


@kernel
def best_assortments(
    utilities: Array, rewards: Array, mask: Array, positions: Array, items: Array
) -> bool:
    """`positions` is `[requests, K]`, or `[requests, 0]` for none."""
    candidates = utilities.shape[1]
    values = np.empty(candidates)
    payoffs = np.empty(candidates)
    shown = np.empty(candidates, np.bool_)
    for row in range(len(utilities)):
        for i in range(candidates):
            values[i] = utilities[row, i]
        if not read_request(rewards, mask, row, payoffs, shown):
            return False
        if not best_offer(values, payoffs, shown, positions[row], items[row]):
            return False
    return True
