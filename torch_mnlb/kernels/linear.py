"""`Optimism`, `Sampling` and `RSOMD.step`."""

import math
from typing import NamedTuple

import numpy as np

from torch_mnlb.kernels import inputs, linalg
from torch_mnlb.kernels.assortment import search
from torch_mnlb.kernels.constants import FIRST_LEVEL
from torch_mnlb.kernels.groups import Answers, Array, Descent, Gaussian, Offers, Requests
from torch_mnlb.kernels.jit import kernel


class Scratch(NamedTuple):
    """Room to work in, made once a call."""

    metric: Array  # [size, size]
    factor: Array  # [size, size]
    gradient: Array  # [size]
    centred: Array  # [K+1, size]: each option less the mean one
    shares: Array  # [K+1]: their chances


@kernel
def scratch_for(capacity: int, size: int) -> Scratch:
    square, options = (size, size), capacity + 1
    centred = np.empty((options, size))
    return Scratch(np.empty(square), np.empty(square), np.zeros(size), centred, np.empty(options))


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
    requests: Requests, state: Gaussian, radius: float, noise: Array, limit: float, offers: Offers
) -> bool:
    """Optimism, or with `noise` `[requests, size, draws]` sampling. Rows must be below `limit`."""
    (features, rewards, mask), (items, offered) = requests, offers
    weight, root = state.weight, state.root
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
        fine = inputs.read_request(rewards, mask, request, payoffs, shown)
        if not (fine and inputs.rows_within(given, shown, limit)):
            return False
        for draw in range(len(drawn)):
            if draws:
                for j in range(size):
                    image[j] = radius * noise[request, j, draw]
                linalg.multiply(own_root, image, drawn[draw])
            for j in range(size):
                drawn[draw, j] = weight[run, j] + (drawn[draw, j] if draws else 0.0)
        # Cheap items are scored only if the best offer of the dear ones earns less than they pay.
        level, ceiling, count = 0.0, math.inf, 0
        for item in range(candidates):
            level = max(level, FIRST_LEVEL * payoffs[item])
        while True:
            done = count
            for item in range(candidates):
                if count < candidates:
                    scored[count] = item  # kept only if the count moves on, which saves a branch
                count += (level < payoffs[item]) & (payoffs[item] <= ceiling)
            for place in range(done, count):
                inputs.extend(given, scored[place], row)
                utility = -math.inf
                for draw in range(len(drawn)):
                    total = 0.0
                    for j in range(size):
                        total += row[j] * drawn[draw, j]
                    utility = max(utility, total)
                if radius and not draws:
                    utility += radius * width(row, own_root, image)
                if not abs(utility) < inputs.LARGEST_UTILITY:
                    return False
                worth[place], appeal[place] = payoffs[scored[place]], math.exp(utility)
            revenue = search(appeal[:count], worth, level, offer, top, gains, None)
            if revenue >= level:  # an item whose reward is below the revenue is never offered
                break
            level, ceiling = revenue, level
        for slot in range(len(offer)):
            offer[slot] = scored[offer[slot]] if offer[slot] >= 0 else -1
        inputs.copy_offered(given, offer, offered[request])
    return True


@kernel
def add_derivatives(
    answers: Answers,
    row: int,
    slot: int,
    weight: Array,
    hessian: Array,
    scale: float,
    room: Scratch,
) -> float:
    """Add one round's gradient to `room`, and `scale` times its Hessian. Returns its loss."""
    features, items, centred, shares = answers.features, answers.items, room.centred, room.shares
    (_, slots, dim), size, gradient, empty = features.shape, len(weight), room.gradient, True
    for k in range(slots + 1):
        is_open = items[row, k] >= 0 if k < slots else answers.outside_option or empty
        empty &= not is_open
        utility, is_item = 0.0, is_open and k < slots
        for j in range(size):
            centred[k, j] = (features[row, k, j] if j < dim else 1.0) if is_item else 0.0
            utility += centred[k, j] * weight[j]
        shares[k] = utility if is_open else -math.inf
    chosen = shares[slot]
    loss = linalg.softmax(shares) - chosen
    for j in range(size):
        mean = 0.0
        for k in range(slots):
            mean += shares[k] * centred[k, j]
        for k in range(slots + 1):
            centred[k, j] -= mean
        gradient[j] -= centred[slot, j]
    for k in range(slots + 1):
        for i in range(size if scale * shares[k] else 0):
            part = scale * shares[k] * centred[k, i]
            for j in range(size):
                hessian[i, j] += part * centred[k, j]
    return loss


@kernel
def step(
    answers: Answers, slots: Array, rows: range, state: Gaussian, settings: Descent, room: Scratch
) -> float:
    """One run's RS-OMD step on its offers in `rows`. Returns the least relative pivot."""
    run = rows.start % len(state.weight)
    metric, factor, gradient = room.metric, room.factor, room.gradient
    weight, hessian = state.weight[run], state.hessian[run]
    if settings.forgetting < 1:
        kept = math.pow(settings.forgetting, len(rows))
        for i in range(len(weight)):
            for j in range(len(weight)):
                hessian[i, j] *= kept
            hessian[i, i] += (1 - kept) * state.ridge[i]
    linalg.copy(hessian, metric)
    gradient.fill(0)
    for row in rows:
        add_derivatives(answers, row, slots[row], weight, metric, settings.step_size, room)
    least = linalg.cholesky(metric, factor, 0.0, 0.0)
    if least == 0:
        linalg.cholesky_with_jitter(metric, factor)
    linalg.solve(factor, gradient)
    for j in range(len(weight)):
        weight[j] -= settings.step_size * gradient[j]
    if settings.norm_bound and least:
        linalg.onto_ball(weight, metric, settings.norm_bound, answers.features.shape[2])
    for row in rows:
        add_derivatives(answers, row, slots[row], weight, hessian, 1.0, room)
    linalg.cholesky_with_jitter(hessian, factor)
    linalg.inverse_root(factor, state.root[run])
    return least


@kernel
def update_linear(answers: Answers, limit: float, state: Gaussian, settings: Descent) -> bool:
    (runs, size), (offers, capacity) = state.weight.shape, answers.items.shape
    slots, room = np.empty(offers, np.int64), scratch_for(capacity, size)
    if not inputs.answered_slots(answers, limit, slots):
        return False
    # Worked on as a copy, so that declining halfway changes nothing.
    new = Gaussian(state.weight.copy(), state.hessian.copy(), state.root.copy(), state.ridge)
    for run in range(runs):
        for start in range(run, offers, runs * settings.pool):
            rows = range(start, min(start + runs * settings.pool, offers), runs)
            if step(answers, slots, rows, new, settings, room) < linalg.WELL_CONDITIONED:
                return False
    linalg.copy(new.weight, state.weight)
    linalg.copy(new.hessian, state.hessian)
    linalg.copy(new.root, state.root)
    return True
