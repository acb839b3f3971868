"""`Adaptive.choose`."""

import math

import numpy as np

from torch_mnlb.kernels import adaptive_prior as prior
from torch_mnlb.kernels import linalg
from torch_mnlb.kernels.assortment import best_offer
from torch_mnlb.kernels.constants import MAX_MAGNITUDE
from torch_mnlb.kernels.groups import Array, Effects, Learners, Offers, Requests
from torch_mnlb.kernels.inputs import copy_offered, read_request, rows_within
from torch_mnlb.kernels.jit import kernel


@kernel
def _leader(losses: Array, learners: Array, has_ids: bool) -> int:
    leader, least = 0, math.inf
    for learner in range(len(losses)):
        loss = losses[learner] + learners[2, learner]
        if loss < least and (learners[0, learner] or not has_ids):
            leader, least = learner, loss
    return leader


@kernel
def select_adaptive(
    requests: Requests,
    scores: Array,
    rows: Array,
    noise: Array,
    radius: float,
    tail: int,
    known_ids: int,
    constants: Array,
    state: Learners,
    effects: Effects,
    positions: Array,
    offers: Offers,
) -> bool:
    """`positions` is room for the slots' effects."""
    (features, rewards, mask), (items, offered), (evidence, sums) = requests, offers, effects
    mean, root, _, _, signal, losses, clock, origin, count, moments, scored, shift, learners = state
    (candidates, dim), size = features.shape[1:], mean.shape[2]
    payoffs = np.empty(candidates)
    shown = np.empty(candidates, np.bool_)
    utilities = np.empty(candidates)
    theta = np.empty(size)
    scales = np.empty(dim)
    here = np.empty(dim)
    local = np.empty((3, dim + 1))
    for request in range(len(features)):
        run, given, draws = request % len(mean), features[request], noise[request]
        # The first answers, and scores that come or go, are left to the reference.
        if count[run] == 0 or scored[run] != (len(scores) > 0):
            return False
        fine = read_request(rewards, mask, request, payoffs, shown)
        if not (fine and rows_within(given, shown, MAX_MAGNITUDE)):
            return False
        leader, with_scores = _leader(losses[run], learners, known_ids > 0), int(scored[run])
        centred, zero = learners[0, leader] > 0, origin[run]
        stretch = radius / math.sqrt(linalg.dot(draws[:tail], draws[:tail]) / tail)
        linalg.multiply(root[run, leader], draws[tail : tail + size], theta)
        spread = prior.feature_variance(signal[run, leader], with_scores, constants)
        item_precision = 1 / prior.item_variance(sums[run, leader], with_scores, constants)
        for_weights = stretch / math.sqrt(1 + max(dim, 1) / spread / (clock[run] + 1))
        for_ids = stretch / math.sqrt(1 + max(known_ids, 1) * item_precision / (clock[run] + 1))
        for j in range(size):
            theta[j] = mean[run, leader, j] + for_weights * theta[j]
        prior.feature_scales(moments[run], count[run], zero, centred, scales)
        available = 0.0
        for j in range(dim):
            if scales[j] == 0:
                if not available:
                    local.fill(0)
                    for item in range(candidates):
                        if shown[item]:
                            prior.add_moments(local, given, item, 0.0, zero)
                            available += 1
                    prior.feature_scales(local, available, zero, centred, here)
                theta[j] *= math.sqrt(spread / here[j]) if here[j] > 0 else 0.0
        for item in range(candidates):
            if not shown[item]:
                continue
            if with_scores and not abs(scores[request, item]) <= MAX_MAGNITUDE:
                return False
            score = scores[request, item] - shift[run] if with_scores else 0.0
            utility = score + theta[dim] * (score - centred * zero[dim]) + centred * theta[size - 1]
            for j in range(dim):
                utility += theta[j] * (given[item, j] - centred * zero[j])
            if len(rows):
                row, kept = rows[request, item], 1.0
                if learners[1, leader]:
                    kept = math.exp(
                        (evidence[row, run, leader, 2] - clock[run]) * learners[1, leader]
                    )
                variance = 1 / (evidence[row, run, leader, 0] * kept + item_precision)
                utility += evidence[row, run, leader, 1] * kept * variance
                utility += math.sqrt(variance) * for_ids * draws[tail + size + item]
            utilities[item] = utility
        for slot in range(len(positions)):
            positions[slot] = theta[dim + slot] if slot else 0.0
        if not best_offer(utilities, payoffs, shown, positions, items[request]):
            return False
        copy_offered(given, items[request], offered[request])
    return True
