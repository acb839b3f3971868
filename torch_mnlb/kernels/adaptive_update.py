"""`Adaptive.learn` and `Filter.step`. A `group` is the offers that one learner pools in a step."""

import math

import numpy as np

from torch_mnlb import _constants as constants
from torch_mnlb._arrays import Array
from torch_mnlb.kernels import linalg
from torch_mnlb.kernels.adaptive_select import discounted, effect_of, favourite_terms, taste_of
from torch_mnlb.kernels.groups import (
    AdaptiveState,
    AnswerArrays,
    AnswerBatch,
    FilterState,
    ReaderState,
    TermPlaces,
)
from torch_mnlb.kernels.inputs import chosen_slot
from torch_mnlb.kernels.jit import kernel
from torch_mnlb.kernels.likelihood import nests, shares_of
from torch_mnlb.kernels.pooled_rounds import factor_of, log_ratio, mode
from torch_mnlb.kernels.scores import as_logit, level_of, note_deciles
from torch_mnlb.kernels.wild_rewards import learn_droughts


@kernel
def read_answers(
    answers: AnswerArrays, scores: Array, deciles: Array, wild: Array, takes_unknowns: bool,
    reader: ReaderState, columns: Array, slots: Array,
) -> int:  # fmt: skip
    """Fill in the offered items' `columns` and the chosen `slots`, and note the `deciles`.

    Returns -1 if anything is not in order, and else whether the scores are due for a check.
    """
    offers, capacity, dim = answers.features.shape
    largest, fine = constants.MAX_MAGNITUDE / math.sqrt(dim + 1), True
    columns.fill(math.nan)
    for offer in range(offers):
        slots[offer] = chosen_slot(answers, offer)
        fine &= slots[offer] >= 0
        for j in range(3 if len(deciles) else 0):
            fine &= abs(deciles[offer, j]) <= constants.MAX_MAGNITUDE
        for slot in range(capacity):
            fine &= not len(wild) or wild[offer, slot] < math.inf
            for j in range(dim + (len(scores) > 0) if answers.items[offer, slot] >= 0 else 0):
                x = answers.features[offer, slot, j] if j < dim else scores[offer, slot]
                fine &= abs(x) <= largest or (takes_unknowns and math.isnan(x))
                columns[offer, slot, j] = x
    return note_deciles(reader, deciles) if fine else -1


@kernel
def _read_scores(seen: AnswerBatch, learned: AdaptiveState) -> None:
    for offer in range(len(seen.deciles)):
        reading = learned.reading[offer % len(learned.reading)]
        for slot in range(seen.columns.shape[1]):
            score = seen.columns[offer, slot, learned.places.score_column]
            seen.columns[offer, slot, learned.places.score_column] = as_logit(reading, score)


@kernel
def _tally(seen: AnswerBatch, learned: AdaptiveState) -> None:
    """`Ranges.tally`. An offer that does not tell of its request counts its own values."""
    ranges = learned.columns
    runs = len(learned.belief.mean)
    given = seen.columns.shape[2] - 1 + (len(seen.deciles) > 0)
    sums, count = np.zeros((runs, 2)), len(seen.items) // runs
    for offer in range(len(seen.items)):
        run, values, unknown, clipped = offer % runs, 0, 0, 0
        for slot in range(seen.items.shape[1]):
            for j in range(given if seen.items[offer, slot] >= 0 else 0):
                x = seen.columns[offer, slot, j] - ranges.centre[run, j]
                values, unknown = values + 1, unknown + math.isnan(x)
                clipped += abs(x) > ranges.limit[run, j]
        for kind, found in enumerate((unknown, clipped)):
            reported = seen.unusual[offer, kind] if len(seen.unusual) else 0.0
            sums[run, kind] += reported if reported > 0 else found / max(values, 1)
    for run in range(runs):
        total = count + min(learned.belief.answers[run], constants.SHARES_MEMORY)
        for kind in range(2):
            surprise = sums[run, kind] - count * ranges.unusual[run, kind]
            ranges.unusual[run, kind] += surprise / total


@kernel
def _is_due(seen: AnswerBatch, group: range, run: int, learned: AdaptiveState) -> bool:
    ranges, due = learned.columns, learned.belief.wait[run] <= 0
    for kind, (up, down) in enumerate(constants.ALARMS):
        alarms = learned.belief.alarms[run, kind]
        due |= alarms[0] > up or alarms[1] > down
    for j in range(ranges.centre.shape[1]):
        if ranges.spread[run, j] == 0:
            for offer in group:
                for x in seen.columns[offer, :, j]:
                    is_new = x != ranges.centre[run, j] or not ranges.sums[run, 0, j]
                    due |= is_new and not math.isnan(x)
    return due


@kernel
def _design(seen: AnswerBatch, group: range, run: int, learned: AdaptiveState) -> Array:
    """Z. The offered items are noted in the ranges too."""
    at, ranges, size = learned.places, learned.columns, learned.belief.mean.shape[1]
    capacity, columns = seen.columns.shape[1:]
    design = np.zeros((len(group) * capacity, size))
    recent = ranges.recent[run]
    sums = ranges.sums[run]
    for i in range(len(design)):
        offer, slot = group.start + i // capacity * group.step, i % capacity
        place = ranges.written[run] % len(recent)
        ranges.written[run] += 1
        for j in range(columns):
            value = seen.columns[offer, slot, j]
            recent[place, j] = constants.NO_LIMIT if math.isnan(value) else value
            x, limit = value - ranges.centre[run, j], ranges.limit[run, j]
            design[i, at.score if j == at.score_column else j] = discounted(x, limit)
            if abs(x) <= limit:
                sums[0, j] += 1
                sums[1, j] += x
                sums[2, j] += x * x
        if seen.items[offer, slot] >= 0:
            design[i, at.level] = 1.0
            if len(seen.deciles):
                level = level_of(learned.reading[run], seen.deciles[offer, 1])
                design[i, at.score_level] = discounted(level, ranges.limit[run, at.score_column])
            if 0 < slot <= at.later_slots:
                design[i, at.slots + slot - 1] = 1.0
    return design


@kernel
def _watch(
    state: FilterState,
    run: int,
    level: int,
    shares: Array,
    slots: Array,
    design: Array,
    of_ids: Array,
) -> None:
    moves = np.empty((3, len(design)))
    for i in range(len(design)):
        moves[0, i], moves[2, i] = constants.LEVEL_SHIFT * design[i, level], of_ids[i]
    linalg.multiply(design, state.momentum[run], moves[1])
    for kind in range(3):
        for side in range(2):
            evidence = 0.0
            if not side or not kind or state.rates[run, kind - 1] > 0:
                evidence = state.alarms[run, kind, side]
                evidence += log_ratio(shares, slots, moves[kind], 1.0 - 2 * side)
            state.alarms[run, kind, side] = max(evidence, 0.0)


@kernel
def _age(
    state: FilterState, run: int, at: TermPlaces, move: Array, purchases: float, answers: int
) -> None:
    fading = state.rates[run, 0] * purchases
    kept = math.exp(-fading)
    state.memory[run] = state.memory[run] * kept + purchases
    decay = math.exp(-constants.MOMENTUM_DECAY * purchases / (state.memory[run] + 1))
    for j in range(len(move)):
        if fading:
            linalg.add_scaled(state.root[run, j], state.root[run, j], 1 / math.sqrt(kept) - 1)
        state.prior[run, j] *= kept
        counts = j != at.level and not at.favourite <= j < at.favourite + 3
        state.momentum[run, j] = state.momentum[run, j] * decay + move[j] * counts
    state.clock[run] += purchases
    state.answers[run] += answers
    state.wait[run] -= answers + 2 * constants.LONGEST_GAP * fading


@kernel
def _by_item(values: Array, group: range, capacity: int) -> Array:
    """`[n]`, from values for each slot or offer; zeros where they were left out."""
    result = np.zeros(len(group) * capacity, np.int64)
    for r, offer in enumerate(group):
        for slot in range(capacity if len(values) else 0):
            result[r * capacity + slot] = values[offer, min(slot, values.shape[1] - 1)]
    return result


@kernel
def _add_tastes(
    table: Array,
    run: int,
    prior: Array,
    users: Array,
    personal: Array,
    utilities: Array,
    own: Array,
) -> None:
    taste = variance = np.empty(0)
    for i, user in enumerate(users):
        if user:
            if not i or user != users[i - 1]:
                taste, variance = taste_of(prior, table[user, run])
            utilities[i] += linalg.dot(taste, personal[i])
            for other in range(len(users)):
                for j in range(len(taste) if users[other] == user else 0):
                    own[i, other] += personal[i, j] * variance[j] * personal[other, j]


@kernel
def _information(
    rows: Array, i: int, loadings: Array, whitened: Array, slope: Array
) -> tuple[Array, Array]:
    """As `filter._information`, for the row of item `i`. `whitened` is (F⁻¹W)ᵀ."""
    precision, pull = np.zeros(loadings.shape[1]), np.zeros(loadings.shape[1])
    for a in range(len(rows)):
        if rows[a] == rows[i]:
            linalg.add_scaled(pull, loadings[a], slope[a])
            for b in range(a + 1):
                if rows[b] == rows[i]:
                    shared = (1 + (a != b)) * linalg.dot(whitened[a], whitened[b])
                    for j in range(len(pull)):
                        precision[j] += shared * loadings[a, j] * loadings[b, j]
    return precision, pull


@kernel
def _learn_weights(
    mean: Array,
    root: Array,
    loadings: Array,
    own: Array,
    slope: Array,
    curvature: Array,
    whole: Array,
) -> Array:
    """Returns the mean's move."""
    both = factor_of(curvature, linalg.product(curvature, own))
    linalg.add_scaled(both.ravel(), whole.ravel(), 1.0)
    left, n, size = linalg.product(curvature, loadings), len(slope), len(mean)
    right, pull = -left, linalg.product(slope.reshape(1, n), loadings)[0]
    linalg.solve_rows(whole, left)
    linalg.solve_rows(both, right)
    move, along = np.empty(size), np.empty(n)
    for row in range(size):  # One pass suffices, and the root may not fit in the cache.
        move[row] = linalg.dot(root[row], pull)
        linalg.multiply(left, root[row], along)
        linalg.add_combination(root[row], right, along)
    linalg.add_scaled(mean, move, 1.0)
    return move


@kernel
def _learn_items(
    learned: AdaptiveState, run: int, rows: Array, effects: Array, whitened: Array, slope: Array
) -> None:
    """`effects` are each offered id's mean, variance and momentum before the step."""
    ones, prior = np.ones((len(rows), 1)), learned.belief.variances[run, 1]
    for i in range(len(rows)):
        if rows[i]:
            precision, pull = _information(rows, i, ones, whitened, slope)
            left, moved = 1 - effects[1, i] * precision[0], effects[1, i] * pull[0]
            entry, variance = learned.items[rows[i], run], effects[1, i] * left
            entry[0], entry[1] = 1 / variance - 1 / prior, (effects[0, i] + moved) / variance
            entry[2] = learned.belief.clock[run]
            entry[3] = effects[2, i] * left**constants.MOMENTUM_DECAY + moved


@kernel
def _learn_users(
    learned: AdaptiveState, run: int, users: Array, personal: Array, whitened: Array, slope: Array
) -> None:
    width = personal.shape[1]
    for i in range(len(users)):
        if users[i] and not (users[:i] == users[i]).any():
            precision, pull = _information(users, i, personal, whitened, slope)
            entry = learned.users[users[i], run]
            variances = taste_of(learned.belief.tastes[run], entry)[1]
            for j in range(width):
                left = 1 - variances[j] * precision[j]
                entry[j] += precision[j] / left
                entry[width + j] = (entry[width + j] + pull[j]) / left


@kernel
def _add_favourites(learned: AdaptiveState, run: int, pairs: Array, design: Array) -> Array:
    """Fill in their entries of the design. Returns what they add besides, and in all, `[2, n]`."""
    at, mean = learned.places.favourite, learned.belief.mean[run]
    liking = np.zeros((2, len(pairs)))
    for i in range(len(pairs)):
        if pairs[i]:
            own, design[i, at], design[i, at + 1] = favourite_terms(learned.pairs[pairs[i], run])
            liking[0, i] = design[i, at + 2] = own
            liking[1, i] = own + linalg.dot(design[i, at : at + 3], mean[at : at + 3])
    return liking


@kernel
def _count_pairs(records: Array, pairs: Array, liking: Array, shares: Array, slots: Array) -> None:
    """As `Filter._count_sales`."""
    capacity = shares.shape[1] - 1
    odds = np.empty(capacity)
    for r in range(len(slots)):
        total = shares[r, capacity]
        for k in range(capacity):
            odds[k] = shares[r, k] * math.exp(-liking[r * capacity + k])
            total += odds[k]
        for k in range(capacity):
            pair, expected = pairs[r * capacity + k], odds[k] / total
            if pair and slots[r] == k:
                records[pair, 0] += 1 - expected
            elif pair:
                records[pair, 1] += expected


@kernel
def _step(seen: AnswerBatch, group: range, run: int, learned: AdaptiveState) -> None:
    state, capacity, dim = learned.belief, seen.items.shape[1], seen.columns.shape[2] - 1
    mean, prior, n = state.mean[run], state.variances[run, 1], len(group) * capacity
    at = learned.places
    design = _design(seen, group, run, learned)
    slots = seen.slots[group.start : group.stop : group.step].copy()
    rows, users = _by_item(seen.rows, group, capacity), _by_item(seen.users, group, capacity)
    groups = _by_item(seen.groups, group, capacity if len(seen.groups) else 0)
    pairs = _by_item(seen.pairs, group, capacity)
    liking = _add_favourites(learned, run, pairs, design)
    utilities, effects, own = np.empty(n), np.zeros((3, n)), np.zeros((n, n))
    for i in range(n):
        if rows[i]:
            entry = learned.items[rows[i], run]
            fading = (state.clock[run] - entry[2]) * state.rates[run, 1]
            effects[0, i], effects[1, i], kept = effect_of(entry[0], entry[1], fading, prior)
            effects[2, i] = kept * entry[3]
            for other in range(i + 1):
                own[i, other] = own[other, i] = effects[1, i] * (rows[other] == rows[i])
        utility = linalg.dot(design[i], mean) + design[i, at.score] + effects[0, i] + liking[0, i]
        utilities[i] = utility if design[i, at.level] else -math.inf
    personal = design[: n * (len(seen.users) > 0), : dim + 1].copy()
    for i in range(len(personal)):
        personal[i, at.own_level] = design[i, at.level]
    _add_tastes(learned.users, run, state.tastes[run], users, personal, utilities, own)
    similarity, plain = min(max(mean[at.similarity], 0.0), constants.MOST_SIMILAR), utilities
    if len(groups):
        plain, crowding, _ = nests(utilities, groups, len(slots), 1 - similarity)
        for i in range(n):
            design[i, at.similarity] = crowding[i]
        linalg.add_scaled(utilities, crowding, mean[at.similarity] - similarity)
    shares = shares_of(plain, len(slots), seen.outside_option)
    _watch(state, run, at.level, shares, slots, design, effects[2])
    if len(seen.pairs):
        _count_pairs(learned.pairs[:, run], pairs, liking[1], shares, slots)
    if len(seen.wild_rewards):
        learn_droughts(state.droughts[run], seen.wild_rewards, group, shares, slots)

    loadings, covariance = linalg.product(design, state.root[run]), own.copy()
    for i in range(n):
        for other in range(i + 1):
            total = 0.0
            for j in range(len(mean)):
                total += loadings[i, j] * loadings[other, j]
            covariance[i, other] = covariance[other, i] = own[i, other] + total
    slope, curvature, whole = mode(
        utilities, covariance, slots, seen.outside_option, groups, 1 - similarity
    )
    move = _learn_weights(mean, state.root[run], loadings, own, slope, curvature, whole)
    purchases = 0.0
    for r in range(len(slots)):
        purchases += (shares[r, :capacity].sum() + (slots[r] < capacity)) / 2
    _age(state, run, at, move, purchases, len(slots))

    linalg.solve_rows(whole, curvature)
    whitened = curvature.T.copy()
    _learn_items(learned, run, rows, effects, whitened, slope)
    _learn_users(learned, run, users, personal, whitened, slope)


@kernel
def update_adaptive(seen: AnswerBatch, reviewed: int, learned: AdaptiveState) -> int:
    """Learn from the offer `reviewed` on, or from the first. Returns where a review is due."""
    runs, (offers, capacity) = len(learned.belief.mean), seen.items.shape
    stride = runs * max(constants.POOLED_ITEMS // capacity, 1)
    if reviewed < 0:
        _read_scores(seen, learned)
        _tally(seen, learned)
    for start in range(max(reviewed, 0), offers, stride):
        stop = min(start + stride, offers)
        for run in range(runs if start != reviewed else 0):
            if _is_due(seen, range(start + run, stop, runs), run, learned):
                return start
        for run in range(runs):
            _step(seen, range(start + run, stop, runs), run, learned)
    return offers
