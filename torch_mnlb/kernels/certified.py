"""`CertifiedSet`: its intervals, and what a round adds to it. See `estimators.certified`."""

import math

import numpy as np

from torch_mnlb.kernels import linalg
from torch_mnlb.kernels.assortment import best_offer
from torch_mnlb.kernels.inputs import (
    answered_slots,
    copy_offered,
    extend,
    read_request,
    rows_within,
)
from torch_mnlb.kernels.jit import Array, kernel
from torch_mnlb.kernels.linear import add_derivatives, step, width

Bounds = tuple[float, float]  # on the weights' norm, and on the intercept


@kernel
def reach(row: Array, dim: int, bounds: Bounds) -> float:
    total = 0.0
    for j in range(dim):
        total += row[j] * row[j]
    return bounds[0] * math.sqrt(total) + (bounds[1] * abs(row[dim]) if len(row) > dim else 0.0)


@kernel
def intervals(
    features: Array,
    shown: Array,
    centre: Array,
    root: Array,
    radius: float,
    bounds: Bounds,
    lower: Array,
    upper: Array,
) -> None:
    row, image = np.empty(len(centre)), np.empty(len(centre))
    for item in range(len(features)):
        lower[item] = upper[item] = 0.0
        if shown[item]:
            extend(features, item, row)
            middle, half = linalg.dot(row, centre), radius * width(row, root, image)
            most = reach(row, features.shape[1], bounds)
            lower[item] = min(max(middle - half, -most), most)
            upper[item] = min(max(middle + half, -most), most)


@kernel
def select_certified(
    features: Array,
    rewards: Array,
    mask: Array,
    limit: float,
    bounds: Bounds,
    centre: Array,
    root: Array,
    radius: Array,
    rejected: Array,
    items: Array,
    offered: Array,
) -> bool:
    candidates = features.shape[1]
    payoffs, shown = np.empty(candidates), np.empty(candidates, np.bool_)
    lower, upper, no_positions = np.empty(candidates), np.empty(candidates), np.empty(0)
    for request in range(len(features)):
        run, given = request % len(centre), features[request]
        if rejected[run] or not read_request(rewards, mask, request, payoffs, shown):
            return False
        if not rows_within(given, shown, limit):
            return False
        intervals(given, shown, centre[run], root[run], radius[run], bounds, lower, upper)
        if not best_offer(upper, payoffs, shown, no_positions, items[request]):
            return False
        copy_offered(given, items[request], offered[request])
    return True


@kernel
def _curvature_share(drop: float) -> float:
    if drop < linalg.EPS**0.25:
        return 1 - drop / 3
    return 2 * (math.expm1(-drop) + drop) / (drop * drop)


@kernel
def _expand(
    differences: Array,
    offsets: Array,
    anchor: Array,
    shares: Array,
    gradient: Array,
    centred: Array,
) -> float:
    """A stored round's loss at `anchor`, with its chances, gradient and centred open options."""
    linalg.multiply(differences, anchor, shares)
    for k in range(len(shares)):
        shares[k] += offsets[k]
    loss = linalg.softmax(shares)
    for j in range(len(anchor)):
        mean = 0.0
        for k in range(len(shares)):
            mean += shares[k] * differences[k, j]
        gradient[j] = mean
        for k in range(len(shares)):
            centred[k, j] = differences[k, j] - mean if offsets[k] == 0 else 0.0
    return loss


@kernel
def _curvature_weights(
    shares: Array,
    centred: Array,
    anchor: Array,
    centre: Array,
    root: Array,
    radius: float,
    dim: int,
    bounds: Bounds,
    whitened: Array,
    extent: Array,
    weights: Array,
) -> None:
    most_fall = most_rise = box = shifted = gram = 0.0
    for k in range(len(shares)):
        row = centred[k]
        half, at_anchor = radius * width(row, root, whitened[k]), linalg.dot(row, anchor)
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


@kernel
def _add_quadratic(
    sign: float,
    loss: float,
    gradient: Array,
    centred: Array,
    weights: Array,
    anchor: Array,
    hessian: Array,
    linear: Array,
) -> float:
    """Add `sign` times a round's lower bound to A and b, and return as much of its constant."""
    constant, size = loss - linalg.dot(gradient, anchor), len(anchor)
    for k in range(len(weights)):
        along = 0.0
        for j in range(size):
            along += centred[k, j] * anchor[j]
        constant += weights[k] * along * along / 2
        for i in range(size):
            part = sign * weights[k] * centred[k, i]
            linear[i] += part * along
            for j in range(size):
                hessian[i, j] += part * centred[k, j]
    for j in range(size):
        linear[j] -= sign * gradient[j]
    return sign * constant


@kernel
def _solve_set(
    hessian: Array,
    linear: Array,
    level: float,
    dim: int,
    bounds: Bounds,
    centre: Array,
    root: Array,
) -> float:
    """The set's centre, root and radius, which is -1 if it misses the assumed bounds."""
    factor = np.empty_like(hessian)
    linalg.cholesky_with_jitter(hessian, factor)
    linalg.inverse_root(factor, root)
    linalg.copy(linear, centre)
    linalg.solve(factor, centre)
    squared = 2 * level + linalg.dot(linear, centre)
    gap, pushed = centre.copy(), np.empty_like(centre)
    linalg.onto_ball(gap, hessian, bounds[0], dim)
    for j in range(len(gap)):
        gap[j] -= centre[j]
    linalg.multiply(hessian, gap, pushed)
    distance = linalg.dot(gap, pushed)
    if len(centre) > dim:
        distance = max(distance, (max(abs(centre[dim]) - bounds[1], 0.0) / root[dim, dim]) ** 2)
    return -1.0 if distance > squared else math.sqrt(squared)


@kernel
def _due(first: int, count: int, ages: Array, index: int) -> bool:
    """Whether the round `index`, before `first`, is revisited by one of `count` new rounds."""
    for age in ages:  # noqa: SIM110, Numba has no generators
        if first <= index + age < first + count:
            return True
    return False


@kernel
def update_certified(
    features: Array,
    items: Array,
    choice: Array,
    limit: float,
    bounds: Bounds,
    pool: int,
    ages: Array,
    forecast: tuple[Array, Array, Array],
    region: tuple[Array, Array, Array, Array, Array, Array, Array],
    ring: tuple[Array, Array, Array, Array, Array],
) -> bool:
    """The three tuples are the buffers of the predictor, the set and its recent rounds."""
    centre, hessian, linear, level, root, radius, rejected = region
    differences, offsets, weights, anchors, seen = ring
    (runs, size), (offers, capacity), dim = centre.shape, items.shape, features.shape[2]
    slots = np.empty(offers, np.int64)
    if not answered_slots(features, items, choice, True, limit, slots):
        return False
    work = np.empty((2, size, size))
    room = np.empty((capacity + 2, size))
    shares = np.empty(capacity + 1)
    centred, whitened = np.empty((capacity + 1, size)), np.empty((capacity + 1, size))
    new_hessian = np.empty((size, size))
    new_root = np.empty((size, size))
    extent = np.empty(capacity + 1)
    gradient, new_linear, new_centre = np.zeros(size), np.empty(size), np.empty(size)
    places = np.empty(pool * (len(ages) + 1), np.int64)
    for start in range(0, offers, runs * pool):
        stop = min(start + runs * pool, offers)
        first, new = seen[0], (stop - start) // runs
        count = new
        for index in range(new):
            places[index] = (first + index) % len(offsets)
        for which in range(len(ages)):
            for index in range(first - ages[which], min(first + new - ages[which], first)):
                if not _due(first, new, ages[:which], index):
                    places[count] = index % len(offsets)
                    count += 1
        for run in range(runs):
            rows, anchor, new_level = range(start + run, stop, runs), forecast[0][run], level[run]
            for index, row in enumerate(rows):
                new_level += add_derivatives(
                    features[row],
                    items[row],
                    slots[row],
                    True,
                    anchor,
                    gradient,
                    new_hessian,
                    0.0,
                    room,
                    shares,
                )
                for k in range(capacity + 1):
                    is_open = k == capacity or items[row, k] >= 0
                    offsets[places[index], run, k] = 0.0 if is_open else -math.inf
                    for j in range(size):
                        differences[places[index], run, k, j] = room[k, j] - room[slots[row], j]
            state = anchor, forecast[1][run], forecast[2][run]
            step(features, items, slots, rows, True, 1.0, 0.0, *state, work, room, shares)
            linalg.copy(hessian[run], new_hessian)
            linalg.copy(linear[run], new_linear)
            for index in range(count):
                place = places[index]
                stored = differences[place, run], offsets[place, run]
                old_anchor, own = anchors[place, run], weights[place, run]
                if index >= new:
                    loss = _expand(*stored, old_anchor, shares, gradient, centred)
                    new_level -= _add_quadratic(
                        -1.0, loss, gradient, centred, own, old_anchor, new_hessian, new_linear
                    )
                loss = _expand(*stored, anchor, shares, gradient, centred)
                present = centre[run], root[run], radius[run]
                _curvature_weights(
                    shares, centred, anchor, *present, dim, bounds, whitened, extent, own
                )
                new_level -= _add_quadratic(
                    1.0, loss, gradient, centred, own, anchor, new_hessian, new_linear
                )
                linalg.copy(anchor, old_anchor)
            new_radius = _solve_set(
                new_hessian, new_linear, new_level, dim, bounds, new_centre, new_root
            )
            rejected[run] |= new_radius < 0
            if not rejected[run]:
                level[run], radius[run] = new_level, new_radius
                linalg.copy(new_hessian, hessian[run])
                linalg.copy(new_root, root[run])
                linalg.copy(new_linear, linear[run])
                linalg.copy(new_centre, centre[run])
        seen[0] += new
    return True
