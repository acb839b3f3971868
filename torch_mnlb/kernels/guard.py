"""`Guarded`'s test of a proposal, and its bound. See `functional.regret`."""

import math

import numpy as np

from torch_mnlb import _constants as constants
from torch_mnlb._arrays import Array
from torch_mnlb.kernels import linalg
from torch_mnlb.kernels.assortment import rank, search
from torch_mnlb.kernels.certified import intervals
from torch_mnlb.kernels.groups import Bounds, Offers, Region, RequestArrays, Vetting
from torch_mnlb.kernels.inputs import LARGEST_UTILITY, copy_offered, design_row, read_request
from torch_mnlb.kernels.jit import kernel
from torch_mnlb.kernels.likelihood import softmax
from torch_mnlb.kernels.linear import width


@kernel
def _revenue_range(least: Array, most: Array, payoffs: Array, items: Array) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for split in range(len(items) + 1):
        bar = payoffs[items[split]] if split < len(items) and items[split] >= 0 else math.inf
        low_worth, low_total, high_worth, high_total = 0.0, 1.0, 0.0, 1.0
        for item in items:
            if item >= 0:
                dear = payoffs[item] >= bar
                down, up = (least[item], most[item]) if dear else (most[item], least[item])
                low_worth, low_total = low_worth + down * payoffs[item], low_total + down
                high_worth, high_total = high_worth + up * payoffs[item], high_total + up
        low, high = min(low, low_worth / low_total), max(high, high_worth / high_total)
    return low, high


@kernel
def _joint_low(centres: Array, rows: Array, payoffs: Array, low: float) -> float:
    """`functional.regret.joint_low` for the filled slots of one offer, and one ellipsoid."""
    count, cheapest = len(payoffs), math.inf
    for payoff in payoffs:
        cheapest = min(cheapest, payoff)
    if not (count and 0 < low < cheapest):
        return low
    gram = np.empty((count, count))
    shares, logits, pushed = np.empty(count), np.empty(count), np.empty(count)
    for k in range(count):
        logits[k] = centres[k]
        for other in range(count):
            gram[k, other] = linalg.dot(rows[k], rows[other])
    for _ in range(constants.JOINT_PASSES):
        for k in range(count):
            shares[k] = logits[k] + math.log(payoffs[k] - low)
        least = softmax(shares)
        linalg.multiply(gram, shares, pushed)
        spread = math.sqrt(max(linalg.dot(shares, pushed), 1e-300))
        least -= spread
        for k in range(count):
            least += shares[k] * (centres[k] - logits[k])
            logits[k] += constants.JOINT_DAMPING * (centres[k] - pushed[k] / spread - logits[k])
        raised = cheapest / (1 + (cheapest - low) * math.exp(-least))
        if low < raised < cheapest:
            low = raised
    return low


@kernel
def _swap_bound(least: Array, most: Array, payoffs: Array, items: Array, level: float) -> float:
    attraction, margins = most.copy(), np.empty(len(most))
    top, gains = np.empty_like(items), np.empty(len(items))
    for item in range(len(most)):
        margins[item] = payoffs[item] - level
    held = gain = bound = 0.0
    for item in items:
        if item >= 0:
            worth = min(least[item] * margins[item], most[item] * margins[item])
            held, attraction[item], margins[item] = held + worth, least[item], worth / least[item]
    for _ in range(constants.SWAP_PASSES):
        excess, total = -held - gain, 1.0
        for slot in range(rank(attraction, margins, gain, 0.0, top, gains, None)):
            excess, total = excess + gains[slot], total + attraction[top[slot]]
        bound = gain + max(excess, 0.0)
        gain += max(excess, 0.0) / total
    return bound


@kernel
def _least_revenue(
    features: Array, payoffs: Array, offer: Array, region: Region, run: int,
    bounds: Bounds, box_low: float,
) -> float:  # fmt: skip
    """Raises `box_low` by what the ellipsoid, or the ball, says of the offer's items together."""
    dim, size, capacity = features.shape[1], region.weight.shape[1], len(offer)
    centres, rows = np.empty((2, capacity)), np.zeros((2, capacity, size))
    row, prices, count, low = np.empty(size), np.empty(capacity), 0, box_low
    for item in offer:
        if item >= 0:
            design_row(features, item, row)
            width(row, region.root[run], rows[0, count])
            for j in range(size):
                rows[0, count, j] *= region.radius[run]
                rows[1, count, j] = bounds.norm * row[j] if j < dim else 0.0
            centres[0, count] = linalg.dot(row, region.weight[run])
            centres[1, count] = -bounds.intercept * (size - dim)
            prices[count] = payoffs[item]
            count += 1
    for kind in range(2):
        low = max(low, _joint_low(centres[kind], rows[kind], prices[:count], box_low))
    return low


@kernel
def vet(
    requests: RequestArrays, region: Region, bounds: Bounds, test: Vetting, offers: Offers
) -> bool:
    """Vet every draw's proposal in `offers`, for input that the proposer has checked."""
    (features, rewards, mask), (items, offered) = requests, offers
    slack, harmless, regret, overruled = test
    candidates, (_, draws, capacity) = features.shape[1], items.shape
    payoffs, shown = np.empty(candidates), np.empty(candidates, np.bool_)
    ends, gains = np.empty((2, candidates)), np.empty(capacity)
    least, most = ends[0], ends[1]
    optimistic, room = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    for request in range(len(features)):
        run, given = request % len(region.weight), features[request]
        if region.rejected[run] or not read_request(rewards, mask, request, payoffs, shown):
            return False
        intervals(given, shown, region, run, bounds, ends)
        swappable = True
        for item in range(candidates):
            if not (-least[item] < LARGEST_UTILITY and most[item] < LARGEST_UTILITY):
                return False
            swappable &= most[item] <= constants.LARGEST_SWAP_UTILITY
            least[item], most[item] = math.exp(least[item]), math.exp(most[item]) * shown[item]
        top = search(most, payoffs, 0.0, optimistic, room, gains, None)
        for draw in range(draws):
            offer, overruled[request] = items[request, draw], False
            while True:  # The proposal is checked, and if it fails, the optimistic offer.
                box_low, high = _revenue_range(least, most, payoffs, offer)
                low = _least_revenue(given, payoffs, offer, region, run, bounds, box_low)
                swaps = math.inf
                if swappable:
                    at_low = _swap_bound(least, most, payoffs, offer, low)
                    swaps = max(at_low, _swap_bound(least, most, payoffs, offer, high))
                regret[request] = max(min(top - low, swaps), 0.0)
                allowed = max(slack * (high - box_low), harmless[run])
                allowed += constants.TOLERANCE * abs(top)
                if overruled[request] or regret[request] <= allowed:
                    break
                overruled[request] = True
                linalg.copy(optimistic, offer)
        copy_offered(given, items[request, 0], offered[request])
    return True
