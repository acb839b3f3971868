"""Dinkelbach's iteration for one request, on each item's `attraction` = exp(utility)."""

import math

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb._constants import MARGIN
from torch_mnlb.kernels import linalg
from torch_mnlb.kernels.groups import Allowed, Limits
from torch_mnlb.kernels.inputs import LARGEST_UTILITY, read_request
from torch_mnlb.kernels.jit import kernel
from torch_mnlb.kernels.rules import BARRED, FITS, UNDECIDED, allowed_for, can_hold, rival_of

_BLOCK = 32


@kernel
def _is_worth_a_look(
    attraction: Array, payoffs: Array, level: float, floor: float, start: int
) -> bool:
    """Whether a gain in the block from `start` is above `floor`. Unlike `rank`, it vectorises."""
    rising = 0
    for offset in range(min(_BLOCK, len(attraction) - start)):
        item = np.uint64(start + offset)
        rising += attraction[item] * (payoffs[item] - level) > floor
    return rising > 0


@kernel
def _under_all(attraction: Array, payoffs: Array, level: float, items: Array) -> float:
    """A gain below that of each of these `items`, if they fill every slot."""
    least = math.inf
    for item in items:
        least = min(least, attraction[item] * (payoffs[item] - level) if item >= 0 else -math.inf)
    return least - 1e-9 * abs(least) - 1e-300


@kernel
def rank(
    attraction: Array, payoffs: Array, level: float, floor: float,
    top: Array, gains: Array, allowed: Allowed | None,
) -> int:  # fmt: skip
    """Put the items with the largest attraction·(payoff - level) above `floor` in `top`.

    An attraction of zero marks an unavailable item. Returns the count, or -1 where copies of an id
    differ in their category, since taking the best that fit may then miss the best offer.
    """
    count, slots = 0, len(top)
    if allowed is not None:
        for item, required in enumerate(allowed.required):
            if required:
                gains[count], top[count], count = math.inf, item, count + 1
    for start in range(0, len(attraction) if count < slots else 0, _BLOCK):
        if not _is_worth_a_look(attraction, payoffs, level, floor, start):
            continue
        for item in range(start, min(start + _BLOCK, len(attraction))):
            gain = attraction[item] * (payoffs[item] - level)
            if not (gain > floor and attraction[item] > 0):
                continue
            place, rival = min(count, slots - 1), FITS
            if allowed is not None:
                rival = rival_of(allowed, item, top, count)
                if rival == UNDECIDED:
                    return -1
                done = len(allowed.required) and allowed.required[item]
                if done or rival == BARRED or (rival >= 0 and gains[rival] >= gain):
                    continue
                place = place if rival == FITS else rival
            while place and gains[place - 1] < gain:
                gains[place], top[place] = gains[place - 1], top[place - 1]
                place -= 1
            gains[place], top[place] = gain, item
            count = min(count + (rival == FITS), slots)
            if count == slots:
                floor = gains[slots - 1]
    return count


@kernel
def above(revenue: float, margins: float) -> float:
    return revenue + margins * MARGIN * abs(revenue) if revenue > -math.inf else revenue


@kernel
def by_gain(attraction: Array, payoffs: Array, level: float, items: Array) -> None:
    for slot in range(1, len(items)):
        item, place = items[slot], slot
        if item < 0:
            return
        gain = attraction[item] * (payoffs[item] - level)
        while place and attraction[items[place - 1]] * (payoffs[items[place - 1]] - level) < gain:
            items[place] = items[place - 1]
            place -= 1
        items[place] = item


@kernel
def search(
    attraction: Array, payoffs: Array, level: float, items: Array,
    top: Array, gains: Array, allowed: Allowed | None,
) -> float:  # fmt: skip
    """Write the best offer to `items`, by falling gain, and return its revenue; NaN if undecided.

    Every `level` will do to start from. `top` and `gains` are room to work in.
    """
    best, floor, outside = -math.inf, 0.0, 1.0
    if allowed is not None:
        floor, outside = -math.inf if allowed.fill else 0.0, allowed.outside
    items.fill(-1)
    while True:
        # An item that gains less than all of the last offer's is not in the next.
        needed = max(floor, _under_all(attraction, payoffs, level, items))
        count = rank(attraction, payoffs, level, needed, top, gains, allowed)
        if count < 0:
            return math.nan
        worth, total = 0.0, outside if count else 1.0
        for slot in range(count):
            worth += attraction[top[slot]] * payoffs[top[slot]]
            total += attraction[top[slot]]
        if not worth / total > above(best, 0.5):
            break
        best = worth / total
        level = above(best, 1.0)
        for slot in range(len(items)):
            items[slot] = top[slot] if slot < count else -1
    by_gain(attraction, payoffs, best, items)
    return best


@kernel
def into_slots(ranked: Array, size: int, positions: Array, items: Array) -> None:
    """The first `size` slots, with the first of `ranked` in the best of them."""
    items.fill(-1)
    for slot in range(size):
        merit = 0
        for other in range(size):
            ahead = positions[other] == positions[slot] and other < slot
            merit += positions[other] > positions[slot] or ahead
        items[slot] = ranked[merit]


@kernel
def place(
    attraction: Array, payoffs: Array, positions: Array, items: Array, allowed: Allowed
) -> bool:
    """As `functional.placement.place`."""
    slots, least, fill, outside = len(items), allowed.required.sum(), allowed.fill, allowed.outside
    top, gains, trial = np.empty(slots, np.int64), np.empty(slots), np.empty(slots, np.int64)
    best, level, rising = -math.inf, 0.0, True
    for effect in positions:
        if not abs(effect) < LARGEST_UTILITY / 5:
            return False
    while rising:
        rising = False
        most = rank(attraction, payoffs, level, -math.inf, top, gains, allowed)
        if most < 0:
            return False
        for size in range(most if fill else least, most + 1):
            by_gain(attraction, payoffs, level, top[:size])
            into_slots(top, size, positions, trial)
            worth, total = 0.0, outside if size else 1.0
            for slot in range(size):
                weight = attraction[trial[slot]] * math.exp(positions[slot])
                worth, total = worth + weight * payoffs[trial[slot]], total + weight
            if worth / total > above(best, 0.5):
                best, rising = worth / total, True
                for slot in range(slots):
                    items[slot] = trial[slot]
        level = above(best, 1.0)
    return True


@kernel
def to_attraction(utilities: Array, shown: Array, attraction: Array) -> bool:
    """exp(utility), and 0 for what is not shown."""
    fine = True
    for i in range(len(utilities)):
        fine &= (abs(utilities[i]) < LARGEST_UTILITY) | (not shown[i])
        attraction[i] = linalg.exp(utilities[i] if shown[i] else 0.0) * shown[i]
    return fine


@kernel
def best_offers(
    utilities: Array, rewards: Array, mask: Array, limits: Limits, ids: Array,
    positions: Array | None, items: Array,
) -> bool:  # fmt: skip
    """Fill in `items` `[requests, draws, K]`, for `utilities` `[requests, draws, N]`.

    `positions` has the shape of `items`. The rest is `[requests, N]`, or empty if left out.
    """
    candidates, slots = utilities.shape[2], items.shape[2]
    attraction = np.empty(candidates)
    payoffs = np.empty(candidates)
    shown = np.empty(candidates, np.bool_)
    top, gains = np.empty(slots, np.int64), np.empty(slots)
    for row in range(len(utilities)):
        allowed, level = allowed_for(limits, ids, row), 0.0
        if not (
            read_request(rewards, mask, row, payoffs, shown) and can_hold(allowed, shown, slots)
        ):
            return False
        for draw in range(utilities.shape[1]):
            if not to_attraction(utilities[row, draw], shown, attraction):
                return False
            if positions is not None:
                if not place(attraction, payoffs, positions[row, draw], items[row, draw], allowed):
                    return False
            else:  # The last draw's revenue is a good level to start from.
                level = search(attraction, payoffs, level, items[row, draw], top, gains, allowed)
            if math.isnan(level):
                return False
    return True
