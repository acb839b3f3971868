"""`CertifiedSet`: its intervals, and what a round adds to it. See `estimators.certified`."""

import math

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb._constants import MAX_MAGNITUDE, POOLED_ROUNDS, REVISIT_AGES
from torch_mnlb.kernels import inputs, linalg
from torch_mnlb.kernels.assortment import search, to_attraction
from torch_mnlb.kernels.groups import (
    AnswerArrays,
    Bounds,
    Descent,
    Gaussian,
    Offers,
    Region,
    RequestArrays,
    Ring,
)
from torch_mnlb.kernels.jit import kernel
from torch_mnlb.kernels.likelihood import Scratch, add_covariance, expand, observe, scratch_for
from torch_mnlb.kernels.linear import step, width

_AGES = (0, *REVISIT_AGES)


@kernel
def reach(row: Array, dim: int, bounds: Bounds) -> float:
    total = 0.0
    for j in range(dim):
        total += row[j] * row[j]
    fixed = bounds.intercept * abs(row[dim]) if len(row) > dim else 0.0
    return bounds.norm * math.sqrt(total) + fixed


@kernel
def intervals(
    features: Array, shown: Array, region: Region, run: int, bounds: Bounds, ends: Array
) -> None:
    """Write each item's lower and upper utility to `ends` `[2, N]`."""
    centre, root, radius = region.weight[run], region.root[run], region.radius[run]
    lower, upper = ends[0], ends[1]
    row, image = np.empty(len(centre)), np.empty(len(centre))
    for item in range(len(features)):
        lower[item] = upper[item] = 0.0
        if shown[item]:
            inputs.design_row(features, item, row)
            middle, half = linalg.dot(row, centre), radius * width(row, root, image)
            most = reach(row, features.shape[1], bounds)
            lower[item] = min(max(middle - half, -most), most)
            upper[item] = min(max(middle + half, -most), most)


@kernel
def select_certified(
    requests: RequestArrays, region: Region, bounds: Bounds, offers: Offers
) -> bool:
    (features, rewards, mask), (items, offered) = requests, offers
    candidates, slots = features.shape[1], items.shape[2]
    payoffs, shown = np.empty(candidates), np.empty(candidates, np.bool_)
    ends, top, gains = np.empty((2, candidates)), np.empty(slots, np.int64), np.empty(slots)
    for request in range(len(features)):
        run, given = request % len(region.weight), features[request]
        if region.rejected[run] or not inputs.read_request(rewards, mask, request, payoffs, shown):
            return False
        if not inputs.rows_within(given, shown, MAX_MAGNITUDE):
            return False
        intervals(given, shown, region, run, bounds, ends)
        if not to_attraction(ends[1], shown, ends[1]):
            return False
        search(ends[1], payoffs, 0.0, items[request, 0], top, gains, None)
        inputs.copy_offered(given, items[request, 0], offered[request])
    return True


@kernel
def _curvature_share(drop: float) -> float:
    if drop < linalg.EPS**0.25:
        return 1 - drop / 3
    return 2 * (math.expm1(-drop) + drop) / (drop * drop)


@kernel
def _curvature_weights(
    room: Scratch, anchor: Array, region: Region, run: int, dim: int, bounds: Bounds, work: Array
) -> Array:
    """For the round in `room`. `work` is `[K+3, max(K+1, size)]`, and holds the result."""
    shares, centred, options = room.shares, room.centred, len(room.shares)
    centre, root, radius = region.weight[run], region.root[run], region.radius[run]
    whitened, extent, weights = work, work[options], work[options + 1, :options]
    most_fall = most_rise = box = shifted = gram = 0.0
    for k in range(len(shares)):
        row = centred[k]
        half = radius * width(row, root, whitened[k, : len(row)])
        at_anchor = linalg.dot(row, anchor)
        shift, most = linalg.dot(row, centre) - at_anchor, reach(row, dim, bounds)
        fall = max(min(half - shift, most + at_anchor), 0.0)
        rise = max(min(half + shift, most - at_anchor), 0.0)
        most_fall, most_rise = max(most_fall, fall), max(most_rise, rise)
        weights[k], extent[k] = shares[k] * _curvature_share(fall), max(fall, rise) ** 2
        box += weights[k] * extent[k] / 2
        shifted += weights[k] * shift * shift
        for other in range(k + 1):
            product = 0.0
            for j in range(len(row)):
                product += whitened[k, j] * whitened[other, j]
            gram += (1 + (other < k)) * weights[k] * weights[other] * product * product
    spread = math.sqrt(shifted) + radius * math.sqrt(math.sqrt(gram))
    most = min(box, spread * spread / 2)
    by_item = math.log1p(most) / most if most > 0 else 1.0
    by_range, lead = _curvature_share(most_fall + most_rise), 0.0
    for k in range(len(shares)):
        lead += (weights[k] * by_item - shares[k] * by_range) * extent[k]
    for k in range(len(shares)):
        weights[k] = weights[k] * by_item if lead > 0 else shares[k] * by_range
    return weights


@kernel
def _add_quadratic(
    sign: float, loss: float, room: Scratch, weights: Array, anchor: Array, sums: Array
) -> float:
    """Add `sign` times a round's lower bound to `sums`, A and then b, and return its constant."""
    gradient, centred, linear = room.gradient, room.centred, sums[len(anchor)]
    add_covariance(centred, weights, sign, sums)
    constant, size = loss - linalg.dot(gradient, anchor), len(anchor)
    for k in range(len(weights)):
        along = 0.0
        for j in range(size):
            along += centred[k, j] * anchor[j]
        constant += weights[k] * along * along / 2
        linalg.add_scaled(linear, centred[k], sign * weights[k] * along)
    for j in range(size):
        linear[j] -= sign * gradient[j]
    return sign * constant


@kernel
def _commit(sums: Array, level: float, region: Region, run: int, dim: int, bounds: Bounds) -> None:
    """Make `sums` and `level` the run's set, or reject it if that misses the assumed bounds."""
    hessian, linear = sums[:-1], sums[-1]
    centre, root = np.empty_like(linear), np.empty_like(hessian)
    factor = np.empty_like(hessian)
    linalg.cholesky_with_jitter(hessian, factor)
    linalg.inverse_root(factor, root)
    linalg.copy(linear, centre)
    linalg.solve(factor, centre)
    squared = 2 * level + linalg.dot(linear, centre)
    gap, pushed = centre.copy(), np.empty_like(centre)
    linalg.onto_ball(gap, hessian, bounds.norm, dim)
    for j in range(len(gap)):
        gap[j] -= centre[j]
    linalg.multiply(hessian, gap, pushed)
    distance = linalg.dot(gap, pushed)
    if len(centre) > dim:
        beyond = max(abs(centre[dim]) - bounds.intercept, 0.0)
        distance = max(distance, (beyond / root[dim, dim]) ** 2)
    region.rejected[run] |= distance > squared
    if not region.rejected[run]:
        region.level[run], region.radius[run] = level, math.sqrt(squared)
        linalg.copy(hessian, region.hessian[run])
        linalg.copy(linear, region.linear[run])
        linalg.copy(centre, region.weight[run])
        linalg.copy(root, region.root[run])


@kernel
def _new_and_due(first: int, new: int, length: int) -> Array:
    """As `RecentRounds.add`: the places of the `new` rounds from `first` on, then of those due."""
    places, count, stop = np.empty(new * len(_AGES), np.int64), 0, new
    for age in _AGES:
        # This skips the rounds that a younger age has taken.
        for offset in range(-age, min(new - age, stop)):
            places[count] = (first + offset) % length
            count += 1
        stop = -age
    return places[:count]


@kernel
def update_certified(
    answers: AnswerArrays, forecast: Gaussian, region: Region, bounds: Bounds, ring: Ring
) -> bool:
    differences, offsets, weights, anchors, seen = ring
    (runs, size), (offers, capacity, dim) = region.weight.shape, answers.features.shape
    slots, room = np.empty(offers, np.int64), scratch_for(capacity, size)
    if offsets.shape[2] != capacity + 1 or not inputs.answered_slots(answers, MAX_MAGNITUDE, slots):
        return False
    sums, work = np.empty((size + 1, size)), np.empty((capacity + 3, max(capacity + 1, size)))
    for start in range(0, offers, runs * POOLED_ROUNDS):
        stop = min(start + runs * POOLED_ROUNDS, offers)
        new = (stop - start) // runs
        places = _new_and_due(seen[0], new, len(offsets))
        for run in range(runs):
            rows, anchor = range(start + run, stop, runs), forecast.weight[run]
            level = region.level[run]
            for index, row in enumerate(rows):
                stored = differences[places[index], run], offsets[places[index], run]
                observe(answers, row, slots[row], *stored)
                level += expand(*stored, anchor, room)
            step(answers, slots, rows, forecast, Descent(1.0, 0.0, 1.0, 1), room)
            linalg.copy(region.hessian[run], sums[:size])
            linalg.copy(region.linear[run], sums[size])
            for index, place in enumerate(places):
                stored = differences[place, run], offsets[place, run]
                old_anchor, own = anchors[place, run], weights[place, run]
                if index >= new:
                    loss = expand(*stored, old_anchor, room)
                    level -= _add_quadratic(-1.0, loss, room, own, old_anchor, sums)
                loss = expand(*stored, anchor, room)
                linalg.copy(_curvature_weights(room, anchor, region, run, dim, bounds, work), own)
                level -= _add_quadratic(1.0, loss, room, own, anchor, sums)
                linalg.copy(anchor, old_anchor)
            _commit(sums, level, region, run, dim, bounds)
        seen[0] += new
    return True
