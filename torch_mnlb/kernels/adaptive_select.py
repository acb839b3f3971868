"""`Adaptive.choose`, with `forecast.expected` and `Filter.belief`."""

import math

import numpy as np

from torch_mnlb.kernels import constants, linalg
from torch_mnlb.kernels.assortment import best_offer
from torch_mnlb.kernels.groups import Array, Draws, Given, Learned, Offers, Requests
from torch_mnlb.kernels.inputs import copy_offered, read_request
from torch_mnlb.kernels.jit import kernel


@kernel
def tamed(deviation: float, limit: float) -> float:
    most = (constants.WILD * limit - abs(deviation)) / (constants.WILD - 1)
    return min(max(deviation, -most), most) if most > 0 else 0.0


@kernel
def effect_of(learned: Learned, row: int, run: int, prior: float) -> tuple[float, float, float]:
    table, rate = learned.items, learned.belief.rates[run, 1]
    variance = 1 / (table[row, run, 0] + 1 / prior)
    kept = math.exp((table[row, run, 2] - learned.belief.clock[run]) * rate) if rate else 1.0
    mean, momentum = kept * table[row, run, 1] * variance, kept * table[row, run, 3]
    return mean, prior + kept * kept * (variance - prior), momentum


@kernel
def _draw(learned: Learned, run: int, noise: Array, mean: Array, theta: Array) -> None:
    """θ's `mean`, and `theta` at `noise` from it."""
    state, centre, spread = learned.belief, learned.columns.centre[run], learned.columns.spread[run]
    root = state.root[run]
    linalg.copy(state.mean[run], mean)
    if state.odds[run]:
        loading, intercept = root[-1].copy(), mean[-1] - centre[-1]
        for j in range(len(centre)):
            if spread[j] > 0 or j == len(centre) - 1:
                intercept -= centre[j] * mean[j]
                linalg.add_scaled(loading, root[j], -centre[j])
        variance = linalg.dot(loading, loading)
        density = math.exp(-(intercept**2) / variance / 2) / math.sqrt(variance)
        chance = 1 - 1 / (1 + state.odds[run] * constants.LEVEL_SPREAD[0] * density)
        for j in range(len(mean) if chance else 0):
            mean[j] -= linalg.dot(root[j], loading) * chance / variance * intercept
        linalg.add_scaled(noise, loading, -chance / variance * linalg.dot(loading, noise))
    linalg.multiply(root, noise, theta)
    linalg.add_scaled(theta, mean, 1.0)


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
    learned: Learned, run: int, features: Array, shown: Array, prior: float, theta: Array
) -> None:
    centre, about_zero, varied = learned.columns.centre[run], learned.belief.odds[run] > 0, -1
    for j in range(features.shape[1]):
        if learned.columns.spread[run, j] == 0:
            mean, square, size, varies = _moments(features[:, j], shown, centre[j])
            if square > 0 and varied < 0:
                varied = 0
                for other in range(features.shape[1]):
                    moments = _moments(features[:, other], shown, centre[other])
                    varied += moments[1] > 0 if about_zero else moments[3]
            power = square if about_zero else varies * (square - mean * mean)
            theta[j] *= (
                math.sqrt(prior / max(varied * power, (square / size) ** 2)) if square else 0
            )


@kernel
def _term(x: float, limit: float, drawn: float, mean: float, counts: Array) -> tuple[float, float]:
    """What a deviation adds to a utility, and to its penalty. Counts it if it is unusual."""
    if math.isnan(x):
        counts[0] += 1
        return 0.0, 0.0
    usual = tamed(x, limit)
    counts[1] += usual != x
    return drawn * usual, min(mean * (x - usual), 0.0)


@kernel
def _score(
    learned: Learned, run: int, features: Array, scores: Array, shown: Array,
    mean: Array, theta: Array, utilities: Array, counts: Array,
) -> bool:  # fmt: skip
    """The drawn utilities, but for the ids' effects. False if a value is too large."""
    centre, limit, dim = learned.columns.centre[run], learned.columns.limit[run], features.shape[1]
    largest = constants.MAX_MAGNITUDE / math.sqrt(dim + 1)
    trust, usual_trust = float(1 + theta[dim]), float(1 + mean[dim])
    usual, middle = np.empty(dim), centre[dim]
    for j in range(dim):
        usual[j] = min(limit[j], largest - abs(centre[j]))
    if learned.belief.answers[run] and not learned.columns.sums[run, 0, dim]:
        middle = _moments(scores, shown, 0.0)[0]
    for item in range(len(features)):
        utility, penalty, unusual = 0.0, 0.0, 0
        for j in range(dim):  # this loop vectorises, and the next one is seldom needed
            x = features[item, j] - centre[j]
            utility += theta[j] * x
            unusual += not abs(x) <= usual[j]
        if unusual and shown[item]:
            utility = 0.0
            for j in range(dim):
                if abs(features[item, j]) > largest:
                    return False
                term = _term(features[item, j] - centre[j], limit[j], theta[j], mean[j], counts)
                utility, penalty = utility + term[0], penalty + term[1]
        if len(scores) and shown[item]:
            if abs(scores[item]) > largest:
                return False
            term = _term(scores[item] - middle, limit[dim], trust, usual_trust, counts)
            utility, penalty = utility + term[0], penalty + term[1]
        utilities[item] = theta[-1] + utility + max(penalty, -constants.LARGEST_PENALTY)
    return True


@kernel
def select_adaptive(
    requests: Requests, given: Given, draws: Draws, learned: Learned,
    positions: Array, offers: Offers, shares: Array,
) -> int:  # fmt: skip
    """Returns how many values were unknown or clipped, or -1 to decline."""
    state, (_, candidates, dim), tail = (
        learned.belief,
        requests.features.shape,
        constants.TAIL_FREEDOM,
    )
    scored, size, unusual = len(given.scores) > 0, state.mean.shape[1], 0
    payoffs, utilities = np.empty(candidates), np.empty(candidates)
    shown, mean, theta = np.empty(candidates, np.bool_), np.empty(size), np.empty(size)
    for request, features in enumerate(requests.features):
        run, noise = request % len(state.mean), draws.noise[request].astype(np.float64)
        of_weights, of_ids = state.variances[run, 0], state.variances[run, 1]
        if not state.answers[run]:
            of_weights = constants.FEATURE_SPREAD[int(scored)] ** 2
            of_ids = constants.ITEM_SPREAD[int(scored)] ** 2
        reach = draws.radius / math.sqrt(linalg.dot(noise[:tail], noise[:tail]) / tail)
        purchases = state.clock[run] + 1
        for_weights = (state.memory[run] + 1) / (purchases + max(dim, 1) / of_weights)
        for_ids = purchases / (purchases + max(draws.known_ids, 1) / of_ids)
        _draw(learned, run, noise[tail : tail + size] * reach * math.sqrt(for_weights), mean, theta)

        if not read_request(requests.rewards, requests.mask, request, payoffs, shown):
            return -1
        _give_first_units(learned, run, features, shown, of_weights, theta)
        scores, counts = given.scores[request] if scored else np.empty(0), np.zeros(2)
        fine = _score(learned, run, features, scores, shown, mean, theta, utilities, counts)
        if not fine or (counts[0] and not given.takes_unknowns):
            return -1
        unusual += int(counts[0] + counts[1])
        for kind in range(2):
            shares[kind, request] = counts[kind] / max(shown.sum() * (dim + scored), 1)
        for item in range(candidates if len(given.rows) else 0):
            effect, variance, _ = effect_of(learned, given.rows[request, item], run, of_ids)
            luck = constants.ID_OPTIMISM + constants.ID_NOISE * noise[tail + size + item]
            utilities[item] += effect + reach * math.sqrt(for_ids * variance) * luck
        for slot in range(len(positions)):
            positions[slot] = theta[dim + slot] if slot else 0.0
        if not best_offer(utilities, payoffs, shown, positions, offers.items[request]):
            return -1
        copy_offered(features, offers.items[request], offers.features[request])
    return unusual
