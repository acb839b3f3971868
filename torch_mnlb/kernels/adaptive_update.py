"""`Adaptive.learn` and `Filter.step`. A `group` is the offers that one learner pools in a step."""

import math

import numpy as np

from torch_mnlb.kernels import constants, linalg
from torch_mnlb.kernels.adaptive_likelihood import factor_of, log_ratio, mode, shares_of
from torch_mnlb.kernels.adaptive_select import effect_of, tamed
from torch_mnlb.kernels.groups import Answers, Array, Belief, Columns, Evidence, Learned
from torch_mnlb.kernels.inputs import chosen_slot
from torch_mnlb.kernels.jit import kernel


@kernel
def read_answers(
    answers: Answers, scores: Array, takes_unknowns: bool, columns: Array, slots: Array
) -> bool:
    """Fill in the offered items' `columns` and the chosen `slots`, if all is in order."""
    offers, capacity, dim = answers.features.shape
    largest = constants.MAX_MAGNITUDE / math.sqrt(dim + 1)
    columns.fill(math.nan)
    for offer in range(offers):
        slots[offer] = chosen_slot(answers, offer)
        fine = slots[offer] >= 0
        for slot in range(capacity):
            for j in range(dim + (len(scores) > 0) if answers.items[offer, slot] >= 0 else 0):
                x = answers.features[offer, slot, j] if j < dim else scores[offer, slot]
                fine &= abs(x) <= largest or (takes_unknowns and math.isnan(x))
                columns[offer, slot, j] = x
        if not fine:
            return False
    return True


@kernel
def tally(seen: Evidence, scored: bool, of_requests: Array, learned: Learned) -> None:
    """`Ranges.tally`. An offer that does not tell of its request counts its own values."""
    ranges, runs, given = (
        learned.columns,
        len(learned.belief.mean),
        seen.columns.shape[2] - 1 + scored,
    )
    sums, count = np.zeros((runs, 2)), len(seen.items) // runs
    for offer in range(len(seen.items)):
        run, values, unknown, clipped = offer % runs, 0, 0, 0
        for slot in range(seen.items.shape[1]):
            for j in range(given if seen.items[offer, slot] >= 0 else 0):
                x = seen.columns[offer, slot, j] - ranges.centre[run, j]
                values, unknown = values + 1, unknown + math.isnan(x)
                clipped += abs(x) > ranges.limit[run, j]
        for kind, found in enumerate((unknown, clipped)):
            told = of_requests[offer, kind] if len(of_requests) else 0.0
            sums[run, kind] += told if told > 0 else found / max(values, 1)
    for run in range(runs):
        total = count + min(learned.belief.answers[run], constants.SHARES_MEMORY)
        for kind in range(2):
            ranges.unusual[run, kind] += (
                sums[run, kind] - count * ranges.unusual[run, kind]
            ) / total


@kernel
def _is_due(seen: Evidence, group: range, run: int, learned: Learned) -> bool:
    ranges, due = learned.columns, learned.belief.wait[run] <= 0
    for kind, (up, down) in enumerate(constants.ALARMS):
        due |= (
            learned.belief.alarms[run, kind, 0] > up or learned.belief.alarms[run, kind, 1] > down
        )
    for j in range(ranges.centre.shape[1]):
        if ranges.spread[run, j] == 0:
            for offer in group:
                for x in seen.columns[offer, :, j]:
                    due |= not math.isnan(x) and (
                        x != ranges.centre[run, j] or not ranges.sums[run, 0, j]
                    )
    return due


@kernel
def _design(seen: Evidence, group: range, run: int, size: int, ranges: Columns) -> Array:
    """Z. The offered items are noted in `ranges` too."""
    capacity, columns = seen.columns.shape[1:]
    design, recent, sums = (
        np.zeros((len(group) * capacity, size)),
        ranges.recent[run],
        ranges.sums[run],
    )
    for i in range(len(design)):
        offer, slot = group.start + i // capacity * group.step, i % capacity
        place = ranges.written[run] % len(recent)
        ranges.written[run] += 1
        for j in range(columns):
            value = seen.columns[offer, slot, j]
            recent[place, j] = constants.NO_LIMIT if math.isnan(value) else value
            x, limit = value - ranges.centre[run, j], ranges.limit[run, j]
            design[i, j] = tamed(x, limit)
            if abs(x) <= limit:
                sums[0, j] += 1
                sums[1, j] += x
                sums[2, j] += x * x
        if seen.items[offer, slot] >= 0:
            design[i, size - 1] = 1.0
            if 0 < slot < size - columns:
                design[i, columns + slot - 1] = 1.0
    return design


@kernel
def _watch(
    state: Belief, run: int, shares: Array, slots: Array, design: Array, of_ids: Array
) -> None:
    moves = np.empty((3, len(design)))
    for i, row in enumerate(design):
        moves[0, i], moves[1, i] = (
            constants.LEVEL_SHIFT * row[-1],
            linalg.dot(row, state.momentum[run]),
        )
        moves[2, i] = of_ids[i]
    for kind in range(3):
        for side in range(2):
            evidence = 0.0
            if not side or not kind or state.rates[run, kind - 1] > 0:
                evidence = state.alarms[run, kind, side]
                evidence += log_ratio(shares, slots, moves[kind], 1.0 - 2 * side)
            state.alarms[run, kind, side] = max(evidence, 0.0)


@kernel
def _age(state: Belief, run: int, move: Array, purchases: float, answers: int) -> None:
    fading = state.rates[run, 0] * purchases
    kept = math.exp(-fading)
    state.memory[run] = state.memory[run] * kept + purchases
    decay = math.exp(-constants.MOMENTUM_DECAY * purchases / (state.memory[run] + 1))
    for j in range(len(move)):
        if fading:
            linalg.add_scaled(state.root[run, j], state.root[run, j], 1 / math.sqrt(kept) - 1)
        state.prior[run, j] *= kept
        state.momentum[run, j] = state.momentum[run, j] * decay + move[j] * (j < len(move) - 1)
    state.clock[run] += purchases
    state.answers[run] += answers
    state.wait[run] -= answers + 2 * constants.LONGEST_GAP * fading


@kernel
def _step(seen: Evidence, group: range, run: int, learned: Learned) -> None:
    state, capacity, dim = learned.belief, seen.items.shape[1], seen.columns.shape[2] - 1
    mean, root, prior = state.mean[run], state.root[run], state.variances[run, 1]
    design, n = _design(seen, group, run, len(mean), learned.columns), len(group) * capacity
    rows, slots = np.zeros(n, np.int64), np.empty(len(group), np.int64)
    utilities, effects, momenta, own = np.empty(n), np.zeros(n), np.zeros(n), np.zeros((n, n))
    for i in range(n):
        offer, slot = group.start + i // capacity * group.step, i % capacity
        slots[i // capacity], rows[i] = (
            seen.slots[offer],
            seen.rows[offer, slot] if len(seen.rows) else 0,
        )
        if rows[i]:
            effects[i], variance, momenta[i] = effect_of(learned, rows[i], run, prior)
            for other in range(i + 1):
                own[i, other] = own[other, i] = variance * (rows[other] == rows[i])
        utility = linalg.dot(design[i], mean) + design[i, dim] + effects[i]
        utilities[i] = utility if seen.items[offer, slot] >= 0 else -math.inf
    shares = shares_of(utilities, len(slots), seen.outside_option)
    _watch(state, run, shares, slots, design, momenta)

    loadings, covariance = linalg.product(design, root), own.copy()
    for i in range(n):
        for other in range(i + 1):
            covariance[i, other] += linalg.dot(loadings[i], loadings[other])
            covariance[other, i] = covariance[i, other]
    slope, curvature, whole = mode(utilities, covariance, slots, seen.outside_option)
    explained = linalg.product(curvature, own)
    both = factor_of(curvature, explained)
    linalg.add_scaled(both.ravel(), whole.ravel(), 1.0)
    left = linalg.product(curvature, loadings)
    right, pull = left.copy(), linalg.product(slope.reshape(1, n), loadings)[0]
    linalg.solve_rows(whole, left)
    linalg.solve_rows(both, right)
    move, along = np.empty(len(mean)), np.empty(n)
    for j, row in enumerate(root):  # one pass over the root
        move[j] = linalg.dot(row, pull)
        linalg.multiply(left, row, along)
        for i in range(n):
            linalg.add_scaled(row, right[i], -along[i])
    linalg.add_scaled(mean, move, 1.0)
    purchases = 0.0
    for r in range(len(slots)):
        purchases += (shares[r, :capacity].sum() + (slots[r] < capacity)) / 2
    _age(state, run, move, purchases, len(slots))

    linalg.solve_rows(whole, explained)
    for i, row in enumerate(rows):
        if row:
            variance = own[i, i] - linalg.dot(explained[:, i], explained[:, i])
            moved, entry = linalg.dot(own[i], slope), learned.items[row, run]
            entry[0], entry[1] = 1 / variance - 1 / prior, (effects[i] + moved) / variance
            entry[2] = state.clock[run]
            entry[3] = momenta[i] * (variance / own[i, i]) ** constants.MOMENTUM_DECAY + moved


@kernel
def update_adaptive(seen: Evidence, reviewed: int, learned: Learned) -> int:
    """Learn from the offer `reviewed` on, or from the first. Returns where a review is due."""
    runs, (offers, capacity) = len(learned.belief.mean), seen.items.shape
    stride = runs * max(constants.POOLED_ITEMS // capacity, 1)
    for start in range(max(reviewed, 0), offers, stride):
        stop = min(start + stride, offers)
        for run in range(runs if start != reviewed else 0):
            if _is_due(seen, range(start + run, stop, runs), run, learned):
                return start
        for run in range(runs):
            _step(seen, range(start + run, stop, runs), run, learned)
    return offers
