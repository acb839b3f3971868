"""`Optimism`, `Sampling` and `RSOMD.step`."""

import math

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb._constants import FIRST_LEVEL
from torch_mnlb.kernels import inputs, linalg
from torch_mnlb.kernels.assortment import search
from torch_mnlb.kernels.groups import AnswerArrays, Descent, Gaussian, Limits, Offers, RequestArrays
from torch_mnlb.kernels.jit import kernel
from torch_mnlb.kernels.likelihood import Scratch, add_covariance, expand, observe, scratch_for
from torch_mnlb.kernels.rules import allowed_for, among, can_hold, put_required_first

_MOST_PRODUCTS = 2**23  # With more products in a request's widths, BLAS is faster.
_OVERHEAD = 32  # Roughly what it costs to start on a row of the root, in products.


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
def _draw_weights(
    weight: Array,
    root: Array,
    radius: float,
    noise: Array,
    request: int,
    scaled: Array,
    drawn: Array,
) -> None:
    """A row of `drawn` for each sample of each draw; with no `noise`, the estimate itself."""
    samples = noise.shape[3]
    for place in range(len(drawn)):
        if samples:
            for j in range(len(weight)):
                scaled[j] = radius * noise[place // samples, request, j, place % samples]
            linalg.multiply(root, scaled, drawn[place])
        for j in range(len(weight)):
            drawn[place, j] = weight[j] + (drawn[place, j] if samples else 0.0)


@kernel
def _score(
    features: Array,
    items: Array,
    start: int,
    drawn: Array,
    root: Array,
    bonus: float,
    attraction: Array,
) -> bool:
    """Each draw's `attraction` for the `items` from `start` on, by that draw's best sample."""
    size, samples, fine = len(root), len(drawn) // len(attraction), True
    row, image, sampled = np.empty(size), np.empty(size), np.empty(len(drawn))
    for place in range(start, len(items)):
        inputs.design_row(features, items[place], row)
        added = bonus * width(row, root, image) if bonus else 0.0
        if len(drawn) > 1:
            linalg.multiply(drawn, row, sampled)
        else:  # For one row, that call would cost more than the sum.
            total = 0.0
            for j in range(size):
                total += drawn[0, j] * row[j]
            sampled[0] = total
        for draw in range(len(attraction)):
            utility = -math.inf
            for sample in range(samples):
                utility = max(utility, sampled[draw * samples + sample] + added)
            fine &= abs(utility) < inputs.LARGEST_UTILITY
            attraction[draw, place] = math.exp(utility)
    return fine


@kernel
def _admit(
    payoffs: Array, level: float, required: Array, waiting: Array, scored: Array, count: int
) -> int:
    """Move the `waiting` items that pay more than `level`, or are `required`, to `scored`."""
    for item in range(len(payoffs)):
        scored[count] = item  # It stays only if the count moves on, which saves a branch.
        is_due = waiting[item] & ((payoffs[item] > level) | (len(required) > 0 and required[item]))
        count, waiting[item] = count + is_due, waiting[item] ^ is_due
    return count


@kernel
def select_linear(
    limits: Limits | None, requests: RequestArrays, state: Gaussian,
    radius: float, noise: Array, longest: float, offers: Offers,
) -> bool:  # fmt: skip
    """Optimism, or sampling with `noise` `[draws, requests, size, samples]`.

    Rows must be shorter than `longest`. An item whose reward is below the revenue is never offered
    freely, so cheap items are scored only if the best offer of the dear ones earns less than they
    pay. The search sees the scored items alone, side by side.
    """
    (features, rewards, mask), (items, offered) = requests, offers
    (_, draws, slots), candidates, size = items.shape, features.shape[1], state.weight.shape[1]
    payoffs, waiting = np.empty(candidates), np.empty(candidates, np.bool_)
    scored, worth = np.empty(candidates + 1, np.int64), np.empty(candidates)
    attraction = np.empty((draws, candidates))
    top = np.empty(slots, np.int64)
    gains = np.empty(slots)
    drawn, scaled = np.empty((draws * max(noise.shape[3], 1), size)), np.empty(size)
    no_ids, required, fill = np.empty((0, 0), np.int64), waiting[:0], False
    bonus = 0.0 if noise.size else radius
    for request in range(len(features)):
        given, run, own = features[request], request % len(state.weight), items[request]
        fine = inputs.read_request(rewards, mask, request, payoffs, waiting)
        if limits is not None:
            allowed = allowed_for(limits, no_ids, request)
            required, fill = allowed.required, allowed.fill
            fine &= can_hold(allowed, waiting, slots)
        if not (fine and inputs.rows_within(given, waiting, longest)):
            return False
        _draw_weights(state.weight[run], state.root[run], radius, noise, request, scaled, drawn)
        revenue, level, count = 0.0, math.inf, 0
        for payoff in payoffs:
            revenue = max(revenue, FIRST_LEVEL * payoff)
        while revenue < level:
            level, done = -math.inf if fill else revenue, count
            count = _admit(payoffs, level, required, waiting, scored, count)
            if bonus and count * size * (size + _OVERHEAD) > _MOST_PRODUCTS:
                return False
            if not _score(given, scored[:count], done, drawn, state.root[run], bonus, attraction):
                return False
            for place in range(done, count):
                worth[place] = payoffs[scored[place]]
            rules = None if limits is None else among(allowed, scored[:count])
            last, revenue = revenue, math.inf
            for draw in range(draws):  # Each starts from the revenue before it, which is close.
                last = search(attraction[draw, :count], worth, last, own[draw], top, gains, rules)
                revenue = min(revenue, last)
        for draw in range(draws):
            for slot in range(slots):
                own[draw, slot] = scored[own[draw, slot]] if own[draw, slot] >= 0 else -1
        if limits is not None:
            put_required_first(required, own[0])
        inputs.copy_offered(given, own[0], offered[request])
    return True


@kernel
def step(
    answers: AnswerArrays,
    slots: Array,
    rows: range,
    state: Gaussian,
    settings: Descent,
    room: Scratch,
) -> float:
    """One run's RS-OMD step on its offers in `rows`. Returns the least relative pivot."""
    run, size = rows.start % len(state.weight), state.weight.shape[1]
    metric, factor, gradient = np.empty((size, size)), np.empty((size, size)), np.zeros(size)
    weight, hessian = state.weight[run], state.hessian[run]
    if settings.forgetting < 1:
        kept = math.pow(settings.forgetting, len(rows))
        for i in range(len(weight)):
            for j in range(len(weight)):
                hessian[i, j] *= kept
            hessian[i, i] += (1 - kept) * state.ridge[i]
    linalg.copy(hessian, metric)
    for row in rows:
        observe(answers, row, slots[row], room.differences, room.offsets)
        expand(room.differences, room.offsets, weight, room)
        linalg.add_scaled(gradient, room.gradient, 1.0)
        add_covariance(room.centred, room.shares, settings.step_size, metric)
    least = linalg.cholesky(metric, factor, 0.0, 0.0)
    if least == 0:
        linalg.cholesky_with_jitter(metric, factor)
    linalg.solve(factor, gradient)
    for j in range(len(weight)):
        weight[j] -= settings.step_size * gradient[j]
    if settings.norm_bound and least:
        linalg.onto_ball(weight, metric, settings.norm_bound, answers.features.shape[2])
    for row in rows:
        if len(rows) > 1:  # A single round is still in `room`.
            observe(answers, row, slots[row], room.differences, room.offsets)
        expand(room.differences, room.offsets, weight, room)
        add_covariance(room.centred, room.shares, 1.0, hessian)
    linalg.cholesky_with_jitter(hessian, factor)
    linalg.inverse_root(factor, state.root[run])
    return least


@kernel
def update_linear(answers: AnswerArrays, limit: float, state: Gaussian, settings: Descent) -> bool:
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
