"""`Adaptive.choose`, with `forecast.expected` and `Filter.belief`."""

import math

import numpy as np

from torch_mnlb.kernels import constants, linalg
from torch_mnlb.kernels.groups import Array, Belief, Columns, Drawn, Draws, Given, Learned, Requests
from torch_mnlb.kernels.index import row_in
from torch_mnlb.kernels.jit import kernel
from torch_mnlb.kernels.rules import row_of


@kernel
def tamed(deviation: float, limit: float) -> float:
    most = (constants.WILD * limit - abs(deviation)) / (constants.WILD - 1)
    return min(max(deviation, -most), most) if most > 0 else 0.0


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
def _draw(
    root: Array, odds: float, centre: Array, spread: Array, noise: Array, mean: Array, theta: Array
) -> None:
    """As `Filter.belief`, in place for the `mean`; and the draws `theta` `[draws, P]`."""
    if odds:
        loading, intercept = root[-1].copy(), mean[-1] - centre[-1]
        for j in range(len(centre)):
            if spread[j] > 0 or j == len(centre) - 1:
                intercept -= centre[j] * mean[j]
                linalg.add_scaled(loading, root[j], -centre[j])
        variance = linalg.dot(loading, loading)
        density = math.exp(-(intercept**2) / variance / 2) / math.sqrt(variance)
        chance = 1 - 1 / (1 + odds * constants.LEVEL_SPREAD[0] * density)
        for j in range(len(mean) if chance else 0):
            mean[j] -= linalg.dot(root[j], loading) * chance / variance * intercept
        for row in noise:
            linalg.add_scaled(row, loading, -chance / variance * linalg.dot(loading, row))
    for i in range(len(mean)):
        for draw in range(len(theta)):
            total = mean[i]
            for j in range(len(mean)):
                total += root[i, j] * noise[draw, j]
            theta[draw, i] = total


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
    ranges: Columns,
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
def _usual(x: float, limit: float, weight: float, counts: Array) -> tuple[float, float]:
    """A deviation as it counts, and its penalty. Counts it if it is unknown or clipped."""
    if math.isnan(x):
        counts[0] += 1
        return 0.0, 0.0
    usual = tamed(x, limit)
    counts[1] += usual != x
    return usual, min(weight * (x - usual), 0.0)


@kernel
def _score(
    ranges: Columns, run: int, late: bool, features: Array, scores: Array, shown: Array,
    mean: Array, theta: Array, utilities: Array, counts: Array,
) -> bool:  # fmt: skip
    """The drawn utilities `[draws, N]`, but for the ids' effects. False if a value is too large."""
    centre, limit, dim = ranges.centre[run], ranges.limit[run], features.shape[1]
    largest = constants.MAX_MAGNITUDE / math.sqrt(dim + 1)
    bounds, row, middle, score_limit = np.empty(dim), np.empty(dim), centre[dim], limit[dim]
    for j in range(dim):
        bounds[j] = min(limit[j], largest - abs(centre[j]))
    if late and not ranges.sums[run, 0, dim]:
        middle = _moments(scores, shown, 0.0)[0] if len(scores) else 0.0
    for item in range(len(features)):
        unusual, penalty, score = False, 0.0, 0.0
        for j in range(dim):  # this loop vectorises, and the next one is seldom needed
            row[j] = x = features[item, j] - centre[j]
            unusual |= not abs(x) <= bounds[j]
        for j in range(dim if unusual and shown[item] else 0):
            if abs(features[item, j]) > largest:
                return False
            row[j], against = _usual(row[j], limit[j], mean[j], counts)
            penalty += against
        if len(scores) and shown[item]:
            score = scores[item] - middle
            if not abs(score) <= min(score_limit, largest - abs(middle)):
                if abs(scores[item]) > largest:
                    return False
                score, against = _usual(score, score_limit, float(1 + mean[dim]), counts)
                penalty += against
        for draw in range(len(theta)):
            total = theta[draw, -1] + (1 + theta[draw, dim]) * score
            for j in range(dim):
                total += theta[draw, j] * row[j]
            utilities[draw, item] = total + max(penalty, -constants.LARGEST_PENALTY)
    return True


@kernel
def _weights(
    state: Belief, ranges: Columns, run: int, noise: Array, radius: float, prior: float
) -> tuple[Array, Array, Array]:
    """θ's mean, a draw for each row of `noise`, and how bold each is."""
    tail, size = constants.TAIL_FREEDOM, state.mean.shape[1]
    dim, draws = ranges.centre.shape[1] - 1, len(noise)
    explored = math.sqrt((state.memory[run] + 1) / (state.clock[run] + 1 + max(dim, 1) / prior))
    reach, steps = np.empty(draws), np.zeros((draws, size))
    for draw in range(draws):
        chi = 0.0
        for j in range(tail):
            chi += np.float64(noise[draw, j]) ** 2
        reach[draw] = radius / math.sqrt(chi / tail)
        for j in range(size - 1):  # the similarity, which is last but one, is not drawn
            steps[draw, j + (j == size - 2)] = reach[draw] * explored * noise[draw, tail + j]
    mean, theta = state.mean[run].copy(), np.empty((draws, size))
    _draw(
        state.root[run], state.odds[run], ranges.centre[run], ranges.spread[run], steps, mean, theta
    )
    return mean, theta, reach


@kernel
def _effects(
    table: Array, run: int, index: Array, ids: Array, prior: float, now: float, rate: float
) -> tuple[Array, Array]:
    """Their means and standard deviations."""
    effects, doubts, dates = np.empty(len(ids)), np.empty(len(ids)), np.empty(len(ids))
    for item, key in enumerate(ids):
        row = row_in(index, key)
        doubts[item], effects[item], dates[item] = (
            table[row, run, 0],
            table[row, run, 1],
            table[row, run, 2],
        )
    for item in range(len(ids)):  # apart from the look-ups, so that it vectorises
        effects[item], variance, _ = effect_of(
            doubts[item], effects[item], (now - dates[item]) * rate, prior
        )
        doubts[item] = math.sqrt(variance)
    return effects, doubts


@kernel
def draw_utilities(
    requests: Requests, given: Given, draws: Draws, learned: Learned, drawn: Drawn
) -> int:
    """Returns how many values were unknown or clipped, or -1 to decline."""
    state, (_, candidates, dim) = learned.belief, requests.features.shape
    scored, first_id = len(given.scores) > 0, constants.TAIL_FREEDOM + state.mean.shape[1] - 1
    everything, unusual = np.ones(candidates, np.bool_), 0
    for request, features in enumerate(requests.features):
        run, noise, utilities = (
            request % len(state.mean),
            draws.noise[:, request].copy(),
            drawn.utilities[request],
        )
        shown = requests.mask[request] if len(requests.mask) else everything
        of_weights, of_ids = state.variances[run, 0], state.variances[run, 1]
        if not state.answers[run]:
            of_weights = constants.FEATURE_SPREAD[int(scored)] ** 2
            of_ids = constants.ITEM_SPREAD[int(scored)] ** 2
        mean, theta, reach = _weights(state, learned.columns, run, noise, draws.radius, of_weights)
        _give_first_units(
            learned.columns, run, state.odds[run] > 0, features, shown, of_weights, theta
        )
        if len(given.user) and given.user[request, 0] != -1:
            entry = learned.users[row_in(given.user_index, given.user[request, 0]), run]
            taste = taste_of(state.tastes[run], entry)[0]
            linalg.add_scaled(mean[:dim], taste, 1.0)
            for row in theta:
                linalg.add_scaled(row[:dim], taste, 1.0)
                row[-1] += taste[dim]

        scores, counts, late = row_of(given.scores, request), np.zeros(2), state.answers[run] > 0
        fine = _score(
            learned.columns, run, late, features, scores, shown, mean, theta, utilities, counts
        )
        if not fine or (counts[0] and not given.takes_unknowns):
            return -1
        unusual += int(counts[0] + counts[1])
        for kind in range(2):
            drawn.shares[kind, request] = counts[kind] and counts[kind] / (
                shown.sum() * (dim + scored)
            )
        if len(given.ids):
            now, rate = state.clock[run], state.rates[run, 1]
            effects, doubts = _effects(
                learned.items, run, given.item_index, given.ids[request], of_ids, now, rate
            )
            explored = math.sqrt((now + 1) / (now + 1 + max(draws.known_ids, 1) / of_ids))
            for draw, row in enumerate(utilities):
                luck, boldness = noise[draw, first_id:], reach[draw] * explored
                for item in range(candidates):
                    row[item] += effects[item] + boldness * doubts[item] * (
                        constants.ID_OPTIMISM + constants.ID_NOISE * luck[item]
                    )
        drawn.similarity[request] = min(max(mean[-2], 0.0), constants.MOST_SIMILAR)
        for draw in range(len(theta)):
            for slot in range(drawn.positions.shape[2]):
                drawn.positions[request, draw, slot] = theta[draw, dim + slot] if slot else 0.0
    return unusual
