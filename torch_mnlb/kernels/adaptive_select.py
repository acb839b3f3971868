"""`Adaptive.choose`, with `forecast.predicted` and `Posterior.belief`."""

import math

import numpy as np

from torch_mnlb import _constants as constants
from torch_mnlb._arrays import Array
from torch_mnlb.kernels import linalg
from torch_mnlb.kernels.groups import AdaptiveState, RangesState, TermPlaces
from torch_mnlb.kernels.index import row_in, rows_in
from torch_mnlb.kernels.jit import kernel
from torch_mnlb.kernels.rules import row_of
from torch_mnlb.kernels.scores import are_plainly_logits, as_logit, find_deciles, level_of
from torch_mnlb.kernels.wild_rewards import any_is_wild


@kernel
def discounted(deviation: float, limit: float) -> float:
    """As `Ranges.deviations`. It has no branch, so that a loop of it vectorises."""
    most = (constants.WILD * limit - abs(deviation)) * (1 / (constants.WILD - 1))
    beyond = math.copysign(most, deviation) if most > 0 else 0.0
    return deviation if abs(deviation) <= limit else beyond


@kernel
def effect_of(
    precision: float, pull: float, fading: float, prior: float
) -> tuple[float, float, float]:
    """An id's mean and variance, and the share that has not faded."""
    variance, kept = prior / (1 + prior * precision), linalg.exp(-fading)
    return kept * pull * variance, prior + kept * kept * (variance - prior), kept


@kernel
def taste_of(prior: Array, entry: Array) -> tuple[Array, Array]:
    """A user's mean and variance, for each feature and then the level."""
    mean, variance = np.empty(len(prior)), np.empty(len(prior))
    for j in range(len(prior)):
        variance[j] = prior[j] / (1 + prior[j] * entry[j])
        mean[j] = variance[j] * entry[len(prior) + j]
    return mean, variance


@kernel
def _towards_no_intercept(learned: AdaptiveState, run: int, mean: Array, steps: Array) -> None:
    """As `Posterior.belief`, in place for θ's `mean` and for the `steps` that its root scales."""
    at, root, centre = learned.places, learned.belief.root[run], learned.columns.centre[run]
    loading, intercept = np.zeros(len(mean)), mean[at.level] - centre[at.score_column]
    linalg.add_scaled(loading, root[at.level], 1.0)
    for j in range(len(centre)):
        if learned.columns.spread[run, j] > 0 or j == at.score_column:
            term = at.score if j == at.score_column else j
            intercept -= centre[j] * mean[term]
            linalg.add_scaled(loading, root[term], -centre[j])
    variance = linalg.dot(loading, loading)
    density = math.exp(-intercept * intercept / variance / 2) / math.sqrt(variance)
    chance = 1 - 1 / (1 + learned.belief.odds[run] * constants.LEVEL_SPREAD[0] * density)
    for j in range(len(mean) if chance else 0):
        mean[j] -= linalg.dot(root[j], loading) * chance / variance * intercept
    for draw in range(len(steps)):
        along = linalg.dot(loading, steps[draw])
        linalg.add_scaled(steps[draw], loading, -chance / variance * along)


@kernel
def _moments(values: Array, shown: Array, centre: float) -> tuple[float, float, float, bool]:
    """Of the known deviations: their mean, mean square and mean size, and whether they differ."""
    count, total, square, size, first, varies = 0, 0.0, 0.0, 0.0, 0.0, False
    for item in range(len(values)):
        x = values[item] - centre
        if shown[item] and not math.isnan(x):
            first = first if count else x
            count, total, square, size = count + 1, total + x, square + x * x, size + abs(x)
            varies |= x != first
    count = max(count, 1)
    return total / count, square / count, size / count, varies


@kernel
def _give_first_units(
    ranges: RangesState,
    run: int,
    about_zero: bool,
    features: Array,
    shown: Array,
    prior: float,
    theta: Array,
) -> None:
    centre, varied = ranges.centre[run], -1
    for j in range(features.shape[1]):
        if ranges.spread[run, j] == 0:
            mean, square, size, varies = _moments(features[:, j], shown, centre[j])
            if square > 0 and varied < 0:
                varied = 0
                for other in range(features.shape[1]):
                    moments = _moments(features[:, other], shown, centre[other])
                    varied += moments[1] > 0 if about_zero else moments[3]
            power = square if about_zero else varies * (square - mean * mean)
            unit = math.sqrt(prior / max(varied * power, (square / size) ** 2)) if square else 0.0
            for draw in range(len(theta)):
                theta[draw, j] *= unit


@kernel
def _add_terms(
    values: Array, shown: Array, centre: Array, limit: Array, largest: float,
    mean: Array, theta: Array, utilities: Array, penalties: Array,
) -> tuple[float, float]:  # fmt: skip
    """Add what `values` `[N, m]` give each draw. Counts those unknown, and those clipped.

    A value above `largest` makes the second count infinite. The inner loops have no branch, so
    that they vectorise.
    """
    width, unknown, clipped = values.shape[1], 0.0, 0.0
    bounds, row, terms = np.empty(width), np.empty(width), np.empty(len(theta))
    for j in range(width):
        bounds[j] = min(limit[j], largest - abs(centre[j]))
    for item in range(len(values)):
        first, beyond = 0.0, 0.0
        for j in range(width):
            x = values[item, j] - centre[j]
            first += theta[0, j] * x
            beyond += 0.0 if abs(x) <= bounds[j] else 1.0
        if beyond and shown[item]:
            penalty = 0.0
            for j in range(width):
                x = values[item, j] - centre[j]
                unknown += 1.0 if x != x else 0.0
                x = 0.0 if x != x else x
                row[j] = usual = discounted(x, limit[j])
                is_huge = abs(values[item, j]) > largest
                clipped += math.inf if is_huge else 1.0 if usual != x else 0.0
                penalty += min(mean[j] * (x - usual), 0.0)
            penalties[item] += penalty
        elif len(theta) > 1:
            for j in range(width):
                row[j] = values[item, j] - centre[j]
        else:
            utilities[0, item] += first
            continue
        linalg.multiply(theta, row, terms)
        for draw in range(len(theta)):
            utilities[draw, item] += terms[draw]
    return unknown, clipped


@kernel
def _score(
    at: TermPlaces, ranges: RangesState, run: int, late: bool, features: Array, scores: Array,
    score_level: float, shown: Array, mean: Array, theta: Array, utilities: Array,
) -> tuple[float, float]:  # fmt: skip
    """The drawn utilities `[draws, N]`, but for ids and pairs. The `scores` are logits."""
    centre, limit, dim = ranges.centre[run], ranges.limit[run], features.shape[1]
    largest, penalties = constants.MAX_MAGNITUDE / math.sqrt(dim + 1), np.zeros(len(features))
    utilities.fill(0)
    unknown, clipped = _add_terms(
        features, shown, centre, limit, largest, mean, theta, utilities, penalties
    )
    middle, usual = centre[at.score_column], np.zeros(len(features))
    if late and len(scores) and not ranges.sums[run, 0, at.score_column]:
        middle = _moments(scores, shown, 0.0)[0]
    score_limit, trust = limit[at.score_column], 1 + mean[at.score]
    for item in range(len(scores)):
        score = scores[item] if shown[item] else middle
        unknown += 1.0 if score != score else 0.0
        x = 0.0 if score != score else score - middle
        usual[item] = counted = discounted(x, score_limit)
        clipped += 1.0 if counted != x else 0.0
        penalties[item] += min(trust * (x - counted), 0.0)
    for draw in range(len(theta)):
        level, trust = theta[draw, at.level], 1 + theta[draw, at.score]
        level += theta[draw, at.score_level] * discounted(score_level, score_limit)
        for item in range(len(features)):
            utilities[draw, item] += (
                level + trust * usual[item] + max(penalties[item], -constants.LARGEST_PENALTY)
            )
    return unknown, clipped


@kernel
def _draw_weights(
    learned: AdaptiveState, run: int, noise: Array, radius: float, prior: float
) -> tuple[Array, Array, Array]:
    """θ's mean, a draw of θ for each row of `noise`, and how bold each draw is."""
    state, tail = learned.belief, constants.TAIL_FREEDOM
    size, dim, draws = state.mean.shape[1], learned.columns.centre.shape[1] - 1, len(noise)
    explored = math.sqrt((state.memory[run] + 1) / (state.clock[run] + 1 + (dim or 1) / prior))
    reach, steps = np.empty(draws), np.zeros((draws, size))
    for draw in range(draws):
        chi = 0.0
        for j in range(tail):
            chi += np.float64(noise[draw, j]) * noise[draw, j]
        reach[draw] = radius / math.sqrt(chi / tail)
        for j, place in enumerate(learned.places.explored):
            steps[draw, place] = reach[draw] * explored * noise[draw, tail + j]
    mean, root, theta = np.zeros(size), state.root[run], np.empty((draws, size))
    linalg.add_scaled(mean, state.mean[run], 1.0)
    if state.odds[run]:
        _towards_no_intercept(learned, run, mean, steps)
    for row in range(0, size, 16):  # All draws use these rows while they are in the cache.
        for draw in range(draws):
            linalg.multiply(root[row : row + 16], steps[draw], theta[draw, row : row + 16])
    for draw in range(draws):
        linalg.add_scaled(theta[draw], mean, 1.0)
    return mean, theta, reach


@kernel
def _effects(
    table: Array, run: int, index: Array, ids: Array, prior: float, now: float, rate: float
) -> tuple[Array, Array]:
    """Their means and standard deviations."""
    effects, errors, dates = np.empty(len(ids)), np.empty(len(ids)), np.empty(len(ids))
    for item, row in enumerate(rows_in(index, ids)):
        errors[item] = table[row, run, 0]
        effects[item] = table[row, run, 1]
        dates[item] = table[row, run, 2]
    for item in range(len(ids)):  # Without the look-ups, this loop vectorises.
        fading = (now - dates[item]) * rate
        effects[item], variance, _ = effect_of(errors[item], effects[item], fading, prior)
        errors[item] = math.sqrt(variance)
    return effects, errors


@kernel
def favourite_terms(record: Array) -> tuple[float, float, float]:
    """As `favourites.favourite_terms`."""
    bought, refused, prior = max(record[0], 0.0), max(record[1], 0.0), constants.FAVOURITE_PRIOR
    ratio = math.log((bought + prior) / (refused + prior))
    clear = min(max((bought * ratio - bought + refused) / constants.CLEAR_FAVOURITE - 1, 0.0), 1.0)
    own = math.log((bought + prior) / (refused + prior / (1 + bought))) if clear else 0.0
    return clear * own, ratio * (1 - clear), (bought > 0) * (1 - clear)


@kernel
def _add_favourites(
    learned: AdaptiveState, run: int, index: Array, keys: Array, theta: Array, utilities: Array
) -> None:
    at = learned.places.favourite
    for item, row in enumerate(rows_in(index, keys)):
        if row:
            own, ratio, again = favourite_terms(learned.pairs[row, run])
            for draw in range(len(theta)):
                utilities[draw, item] += theta[draw, at] * ratio + theta[draw, at + 1] * again
                utilities[draw, item] += (1 + theta[draw, at + 2]) * own


@kernel
def _read_scores(reading: Array, scores: Array, shown: Array, logits: Array) -> bool:
    """Returns whether all are within the limit."""
    too_large = 0
    for item in range(len(scores)):
        too_large += shown[item] & (abs(scores[item]) > constants.MAX_MAGNITUDE)
    for item in range(len(scores)):
        logits[item] = as_logit(reading, scores[item])
    return not too_large


@kernel
def draw_utilities(
    candidates: Array, rewards: Array, mask: Array, all_scores: Array, ids: Array, user: Array,
    pair_keys: Array, normal: Array, radius: float, known: tuple[Array, Array, Array, int, bool],
    learned: AdaptiveState, drawn: Array, positions: Array, figures: Array,
) -> tuple[int, bool]:  # fmt: skip
    """Returns how many values were unknown or clipped, or -1 to decline; and if a reward is wild.

    `normal` is the noise `[draws, requests, values]`. `known` has the indices of ids, users and
    pairs, the number of ids, and whether unknown values are taken. It fills in the `drawn`
    utilities `[requests, draws, N]`, any `positions`, and `figures` `[requests, 6]`: the shares of
    those values, the similarity, and the deciles of the scores.
    """
    state, at, (_, count, dim) = learned.belief, learned.places, candidates.shape
    scored, first_id = len(all_scores) > 0, constants.TAIL_FREEDOM + len(at.explored)
    item_index, user_index, pair_index, known_ids, takes_unknowns = known
    everything, logits = np.ones(count, np.bool_), np.empty(count * scored)
    unusual, has_wild = 0, False
    for request in range(len(candidates)):
        features, utilities = candidates[request], drawn[request]
        run, noise = request % len(state.mean), normal[:, request].copy()
        shown = mask[request] if len(mask) else everything
        of_weights, of_ids = state.variances[run, 0], state.variances[run, 1]
        if not state.answers[run]:
            of_weights = constants.FEATURE_SPREAD[int(scored)] ** 2
            of_ids = constants.ITEM_SPREAD[int(scored)] ** 2
        mean, theta, reach = _draw_weights(learned, run, noise, radius, of_weights)
        about_zero = state.odds[run] > 0
        _give_first_units(learned.columns, run, about_zero, features, shown, of_weights, theta)
        if len(user) and user[request, 0] != -1:
            entry = learned.users[row_in(user_index, user[request, 0]), run]
            taste = taste_of(state.tastes[run], entry)[0]
            linalg.add_scaled(mean[:dim], taste, 1.0)
            for draw in range(len(theta)):
                linalg.add_scaled(theta[draw, :dim], taste, 1.0)
                theta[draw, at.level] += taste[at.own_level]

        has_wild |= any_is_wild(row_of(rewards, request), shown)
        reading, level, late = learned.reading[run], 0.0, state.answers[run] > 0
        if scored:
            deciles = figures[request, 3:]
            find_deciles(all_scores[request], shown, deciles)
            is_read = learned.columns.sums[run, 0, at.score_column] > 0 or (
                are_plainly_logits(deciles) and reading[4] >= constants.NO_LIMIT
            )
            if not (is_read and _read_scores(reading, all_scores[request], shown, logits)):
                return -1, False
            level = level_of(reading, deciles[1])
        counts = _score(
            at, learned.columns, run, late, features, logits, level, shown, mean, theta, utilities
        )
        if len(pair_keys) and user[request, 0] != -1:
            _add_favourites(learned, run, pair_index, pair_keys[request], theta, utilities)
        if counts[1] == math.inf or (counts[0] and not takes_unknowns):
            return -1, False
        unusual += int(counts[0] + counts[1])
        for kind in range(2):
            figures[request, kind] = counts[kind] and counts[kind] / (shown.sum() * (dim + scored))
        if len(ids):
            now, rate = state.clock[run], state.rates[run, 1]
            effects, errors = _effects(
                learned.items, run, item_index, ids[request], of_ids, now, rate
            )
            signal = of_ids * (now + 1) / max(known_ids, 1)
            explored = math.sqrt(constants.ID_BOLDNESS * math.log1p(signal))
            for draw in range(len(theta)):
                luck, boldness = noise[draw, first_id:], reach[draw] * explored
                for item in range(count):
                    utilities[draw, item] += effects[item] + boldness * errors[item] * (
                        constants.ID_OPTIMISM + constants.ID_NOISE * luck[item]
                    )
        figures[request, 2] = min(max(mean[at.similarity], 0.0), constants.MOST_SIMILAR)
        for draw in range(len(theta)):
            for slot in range(positions.shape[2]):
                positions[request, draw, slot] = theta[draw, at.slots + slot - 1] if slot else 0.0
    return unusual, has_wild
