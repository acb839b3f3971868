"""`Optimism`, `Sampling` and `RSOMD.step`."""

import math

import numpy as np

from torch_mnlb.kernels import linalg
from torch_mnlb.kernels.assortment import search
from torch_mnlb.kernels.inputs import (
    LARGEST_UTILITY,
    answered_slots,
    copy_offered,
    extend,
    read_request,
    rows_within,
)
from torch_mnlb.kernels.jit import Array, kernel

# Items below this share of the top reward are scored only if the others' best offer earns less.
_FIRST_LEVEL = 0.65


@kernel
def width(row: Array, root: Array, image: Array) -> float:
    """‖rowᵀ·root‖, leaving that vector in `image`."""
    size = len(row)
    for j in range(size):
        image[j] = row[0] * root[0, j]
    for i in range(1, size):
        for j in range(size):
            image[j] += row[i] * root[i, j]
    return math.sqrt(linalg.dot(image, image))


@kernel
def select_linear(
    features: Array,
    rewards: Array,
    mask: Array,
    weight: Array,
    root: Array,
    radius: float,
    noise: Array,
    limit: float,
    items: Array,
    offered: Array,
) -> bool:
    """Optimism, or with `noise` `[requests, size, draws]` sampling. Rows must be below `limit`."""
    candidates, size, draws = features.shape[1], weight.shape[1], noise.shape[2]
    payoffs, shown = np.empty(candidates), np.empty(candidates, np.bool_)
    # The items that were scored, side by side, with their rewards and exp(utility).
    scored = np.empty(candidates, np.int64)
    worth = np.empty(candidates)
    appeal = np.empty(candidates)
    top, gains = np.empty(items.shape[1], np.int64), np.empty(items.shape[1])
    row, image, drawn = np.empty(size), np.empty(size), np.empty((max(draws, 1), size))
    for request in range(len(features)):
        run, given = request % len(weight), features[request]
        own_root, offer = root[run], items[request]
        if not (
            read_request(rewards, mask, request, payoffs, shown)
            and rows_within(given, shown, limit)
        ):
            return False
        for draw in range(len(drawn)):
            for i in range(size):
                drawn[draw, i] = weight[run, i]
                for j in range(size if draws else 0):
                    drawn[draw, i] += radius * own_root[i, j] * noise[request, j, draw]
        level, ceiling, count = 0.0, math.inf, 0
        for item in range(candidates):
            level = max(level, _FIRST_LEVEL * payoffs[item])
        while True:
            done = count
            for item in range(candidates):
                if count < candidates:
                    scored[count] = item  # kept only if the count moves on, which saves a branch
                count += (level < payoffs[item]) & (payoffs[item] <= ceiling)
            for place in range(done, count):
                extend(given, scored[place], row)
                utility = -math.inf
                for draw in range(len(drawn)):
                    total = 0.0
                    for j in range(size):
                        total += row[j] * drawn[draw, j]
                    utility = max(utility, total)
                if radius and not draws:
                    utility += radius * width(row, own_root, image)
                if not abs(utility) < LARGEST_UTILITY:
                    return False
                worth[place], appeal[place] = payoffs[scored[place]], math.exp(utility)
            revenue = search(appeal[:count], worth, level, offer, top, gains)
            if revenue >= level:  # an item whose reward is below the revenue is never offered
                break
            level, ceiling = revenue, level
        for slot in range(len(offer)):
            offer[slot] = scored[offer[slot]] if offer[slot] >= 0 else -1
        copy_offered(given, offer, offered[request])
    return True


@kernel
def add_derivatives(
    features: Array,
    items: Array,
    slot: int,
    outside: bool,
    weight: Array,
    gradient: Array,
    hessian: Array,
    scale: float,
    room: Array,
    shares: Array,
) -> float:
    """Add one round's gradient, and `scale` times its Hessian. Returns its loss.

    `room` `[K+2, size]` is left holding each option less the mean one, and `shares` their chances.
    """
    slots, size = len(items), len(weight)
    dim, empty = features.shape[1], True
    for k in range(slots + 1):
        is_open = items[k] >= 0 if k < slots else outside or empty
        empty &= not is_open
        utility = 0.0
        for j in range(size):
            room[k, j] = (features[k, j] if j < dim else 1.0) if is_open and k < slots else 0.0
            utility += room[k, j] * weight[j]
        shares[k] = utility if is_open else -math.inf
    chosen = shares[slot]
    loss = linalg.softmax(shares) - chosen
    for j in range(size):
        mean = 0.0
        for k in range(slots):
            mean += shares[k] * room[k, j]
        for k in range(slots + 1):
            room[k, j] -= mean
        gradient[j] -= room[slot, j]
    for k in range(slots + 1):
        for i in range(size if scale * shares[k] else 0):
            part = scale * shares[k] * room[k, i]
            for j in range(size):
                hessian[i, j] += part * room[k, j]
    return loss


@kernel
def step(
    features: Array,
    items: Array,
    slots: Array,
    rows: range,
    outside: bool,
    step_size: float,
    norm_bound: float,
    weight: Array,
    hessian: Array,
    root: Array,
    work: Array,
    room: Array,
    shares: Array,
) -> float:
    """One learner's RS-OMD step on the offers in `rows`. Returns the least relative pivot.

    A `norm_bound` of 0 is none. `work` is `[2, size, size]`; see `add_derivatives` for the rest.
    """
    metric, factor, gradient = work[0], work[1], room[len(room) - 1]
    linalg.copy(hessian, metric)
    gradient.fill(0)
    for row in rows:
        add_derivatives(
            features[row],
            items[row],
            slots[row],
            outside,
            weight,
            gradient,
            metric,
            step_size,
            room,
            shares,
        )
    least = linalg.cholesky(metric, factor, 0.0, 0.0)
    if least == 0:
        linalg.cholesky_with_jitter(metric, factor)
    linalg.solve(factor, gradient)
    for j in range(len(weight)):
        weight[j] -= step_size * gradient[j]
    if norm_bound and least:
        linalg.onto_ball(weight, metric, norm_bound, features.shape[2])
    for row in rows:
        add_derivatives(
            features[row],
            items[row],
            slots[row],
            outside,
            weight,
            gradient,
            hessian,
            1.0,
            room,
            shares,
        )
    linalg.cholesky_with_jitter(hessian, factor)
    linalg.inverse_root(factor, root)
    return least


@kernel
def update_linear(
    features: Array,
    items: Array,
    choice: Array,
    outside: bool,
    limit: float,
    step_size: float,
    norm_bound: float,
    forgetting: float,
    pool: int,
    weight: Array,
    hessian: Array,
    root: Array,
    ridge: Array,
) -> bool:
    (runs, size), offers = weight.shape, len(items)
    slots = np.empty(offers, np.int64)
    if not answered_slots(features, items, choice, outside, limit, slots):
        return False
    # Worked on as copies, so that declining halfway changes nothing.
    new_weight, new_hessian, new_root = weight.copy(), hessian.copy(), np.empty_like(root)
    work, room = np.empty((2, size, size)), np.empty((items.shape[1] + 2, size))
    shares = np.empty(items.shape[1] + 1)
    for run in range(runs):
        own = new_hessian[run]
        for start in range(run, offers, runs * pool):
            rows = range(start, min(start + runs * pool, offers), runs)
            if forgetting < 1:
                kept = math.pow(forgetting, len(rows))
                for i in range(size):
                    for j in range(size):
                        own[i, j] *= kept
                    own[i, i] += (1 - kept) * ridge[i]
            state = new_weight[run], own, new_root[run]
            least = step(
                features,
                items,
                slots,
                rows,
                outside,
                step_size,
                norm_bound,
                *state,
                work,
                room,
                shares,
            )
            if least < linalg.WELL_CONDITIONED:
                return False
    linalg.copy(new_weight, weight)
    linalg.copy(new_hessian, hessian)
    linalg.copy(new_root, root)
    return True
