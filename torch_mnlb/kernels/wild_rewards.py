"""`estimators/adaptive/wild_rewards.py`."""

import math

import numpy as np

from torch_mnlb import _constants as constants
from torch_mnlb._arrays import Array
from torch_mnlb.kernels.jit import kernel
from torch_mnlb.kernels.scores import find_deciles


@kernel
def any_is_wild(rewards: Array, shown: Array) -> bool:
    """That is so if the largest is wild beside half of them, which needs no median."""
    # Positive floats are ordered as their bits are, and only a maximum of integers vectorises.
    bits, highest = rewards.view(np.int64), np.int64(0)
    for i in range(len(rewards)):
        highest = max(highest, bits[i] * (shown[i] & (rewards[i] > 0)))
    largest, positive, small = np.int64(highest).view(np.float64), 0, 0
    for i in range(len(rewards)):
        counts = shown[i] & (rewards[i] > 0)
        positive += counts
        small += counts & (constants.WILD_REWARD * rewards[i] < largest)
    return small > 0 and 2 * small >= positive


@kernel
def _band(reward: float) -> int:
    return math.floor(math.log2(reward) * constants.BANDS_AN_OCTAVE) % constants.BANDS


@kernel
def credit_rewards(
    rewards: Array, mask: Array, droughts: Array, credited: Array, wild: Array
) -> None:
    """Fill in what each of `rewards` `[requests, N]` counts for, and those that are wild."""
    (first, last), deciles = constants.DROUGHT, np.empty(3)
    counted = np.empty(rewards.shape[1], np.bool_)
    for request in range(len(rewards)):
        for i in range(len(counted)):
            counted[i] = rewards[request, i] > 0 and (not len(mask) or mask[request, i])
        find_deciles(rewards[request], counted, deciles)
        for i in range(len(counted)):
            credited[request, i] = reward = rewards[request, i]
            wild[request, i] = 0.0
            if counted[i] and constants.WILD_REWARD * deciles[1] < reward < math.inf:
                drought = droughts[request % len(droughts), _band(reward)]
                doubt = min(max((drought - first) / (last - first), 0.0), 1.0)
                credited[request, i] = reward * (deciles[1] / reward) ** doubt
                wild[request, i] = reward


@kernel
def learn_droughts(droughts: Array, wild: Array, group: range, shares: Array, slots: Array) -> None:
    capacity = wild.shape[1]
    for r, offer in enumerate(group):
        total, shown = 0.0, 0
        for slot in range(capacity):
            total, shown = total + shares[r, slot], shown + (shares[r, slot] > 0)
        for slot in range(capacity):
            if wild[offer, slot] > 0 and shares[r, slot] > 0:
                least = constants.LEAST_EXPECTED * total / shown
                droughts[_band(wild[offer, slot])] += max(shares[r, slot], least)
    for r, offer in enumerate(group):
        if slots[r] < capacity and wild[offer, slots[r]] > 0:
            band = _band(wild[offer, slots[r]])
            ended = min(droughts[band], 0.0) - constants.SALE_CREDIT
            droughts[band] = max(ended, -constants.MOST_CREDIT)
