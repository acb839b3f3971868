"""`Ensemble.step`, for answers that were checked already."""

import math

import numpy as np

from torch_mnlb.kernels import adaptive_prior as prior
from torch_mnlb.kernels import linalg
from torch_mnlb.kernels.constants import MAX_MAGNITUDE, POOLED_ROUNDS
from torch_mnlb.kernels.groups import Answers, Array, Effects, Learners
from torch_mnlb.kernels.jit import kernel

# Rows of the array `[5, rounds, K+1]` that holds one learner's view of a group of rounds.
_OFFSET, _VARIANCE, _SHARE, _SLOPE, _DAMPED = range(5)


@kernel
def _forecast(design: Array, theta: Array, view: Array, index: int) -> float:
    """Fill in a round's shares, and return the log-sum-exp of its utilities."""
    shares = view[_SHARE, index]
    linalg.multiply(design[index], theta, shares)
    for k in range(len(shares)):
        shares[k] += view[_OFFSET, index, k]
    return linalg.softmax(shares)


@kernel
def _slopes(design: Array, theta: Array, view: Array, index: int, slot: int) -> float:
    """`Evidence.slopes`, into `view`. Returns Z."""
    _forecast(design, theta, view, index)
    total = common = 0.0
    for k in range(view.shape[2]):
        share, variance = view[_SHARE, index, k], view[_VARIANCE, index, k]
        view[_DAMPED, index, k] = damped = share / (1 + share * variance)
        view[_SLOPE, index, k] = (share - (k == slot)) / (1 + share * variance)
        total, common = total + damped, common + damped * variance * (share - (k == slot))
    for k in range(view.shape[2]):
        view[_SLOPE, index, k] += view[_DAMPED, index, k] * common / total
    return total


@kernel
def _posterior_mode(
    design: Array,
    view: Array,
    slots: Array,
    theta: Array,
    pull: Array,
    matrices: Array,
    vectors: Array,
    constants: Array,
) -> None:
    """`matrices` are the precision, and room for the data's Hessian, their sum and its factor."""
    precision, curvature, joint, factor = matrices[0], matrices[1], matrices[2], matrices[3]
    step, centre, row = vectors[0], vectors[1], vectors[2]
    options, size = design.shape[1:]
    for _ in range(int(constants[prior.MOST_STEPS])):
        curvature.fill(0)
        linalg.multiply(precision, theta, step)
        for j in range(size):
            step[j] -= pull[j]
        for index in range(len(slots)):
            total = _slopes(design, theta, view, index, slots[index])
            centre.fill(0)
            for k in range(options - 1):
                weight, slope = view[_DAMPED, index, k] / total, view[_SLOPE, index, k]
                for j in range(size):
                    centre[j] += weight * design[index, k, j]
                    step[j] += slope * design[index, k, j]
            for k in range(options):
                for j in range(size):
                    row[j] = design[index, k, j] - centre[j]
                linalg.add_outer(curvature, row, view[_DAMPED, index, k])
        for i in range(size):
            for j in range(size):
                joint[i, j] = precision[i, j] + curvature[i, j]
        linalg.cholesky_with_jitter(joint, factor)
        linalg.solve(factor, step)
        reach = 0.0
        for index in range(len(slots)):
            for k in range(options - 1):
                reach = max(reach, abs(linalg.dot(design[index, k], step)))
        damping = (1 + math.log(reach)) / reach if reach > 1 else 1.0
        for j in range(size):
            theta[j] -= damping * step[j]
        if not reach > constants[prior.SETTLED]:
            return


@kernel
def _add_prior(
    precision: Array,
    scales: Array,
    spread: float,
    totals: Array,
    count: float,
    centred: bool,
    scored: int,
    constants: Array,
    level: Array,
) -> None:
    dim, size = len(scales), len(precision)
    for j in range(size - 1):
        if j < dim:
            precision[j, j] += scales[j] / spread if scales[j] > 0 else 1.0
        else:
            precision[j, j] += 1 / constants[prior.TRUST if j == dim else prior.SLOT] ** 2
        level[j] = totals[j] / count if j <= dim else 0.0
    level[size - 1] = 1.0
    if centred:
        linalg.add_outer(precision, level, 1 / constants[prior.LEVEL + scored] ** 2)
    else:
        precision[size - 1, size - 1] += 1


@kernel
def _add_terms(sums: Array, precision: float, pull: float, yardstick: float, sign: float) -> None:
    weight = sign / (1 + precision * yardstick) ** 2
    sums[0] += weight * (pull * pull - precision)
    sums[1] += weight * precision * precision


@kernel
def _learn_items(
    design: Array,
    view: Array,
    slots: Array,
    rows: Array,
    theta: Array,
    evidence: Array,
    sums: Array,
    clock: float,
    fading: float,
    scored: int,
    constants: Array,
) -> None:
    """`rows` is `[rounds·K]`, and `evidence` one learner's `[rows, 3]`."""
    capacity, own = view.shape[2] - 1, 1 / prior.item_variance(sums, scored, constants)
    told = np.zeros((len(rows), 2))
    for index in range(len(slots)):
        total = _slopes(design, theta, view, index, slots[index])
        for k in range(capacity):
            first = 0  # an id that was offered more than once gathers its news in one place
            while rows[first] != rows[index * capacity + k]:
                first += 1
            curvature = view[_DAMPED, index, k] * (1 - view[_DAMPED, index, k] / total)
            undamp = 1 / (1 - view[_VARIANCE, index, k] * curvature)
            told[first, 0] += curvature * undamp
            told[first, 1] -= view[_SLOPE, index, k] * undamp
    most, yardstick = constants[prior.LARGEST_ITEM_MOVE], constants[prior.YARDSTICK]
    for place, row in enumerate(rows):
        if row and (told[place, 0] or told[place, 1]):
            _add_terms(sums, evidence[row, 0], evidence[row, 1], yardstick, -1.0)
            kept = math.exp((evidence[row, 2] - clock) * fading)
            before = evidence[row, 1] * kept / (evidence[row, 0] * kept + own)
            precision = evidence[row, 0] * kept + told[place, 0]
            after = before + min(max(told[place, 1] / (precision + own), -most), most)
            evidence[row, 0] = precision
            evidence[row, 1] = after * (precision + own)
            evidence[row, 2] = clock
            _add_terms(sums, precision, evidence[row, 1], yardstick, 1.0)


@kernel
def takes_answers(scores: Array, state: Learners) -> bool:
    """The first answers, and scores that come or go, are left to the reference."""
    count, scored, fine = state.count, state.scored, True
    for run in range(len(count)):
        fine &= count[run] > 0 and scored[run] == (len(scores) > 0)
    for score in scores.flat:
        fine &= abs(score) <= MAX_MAGNITUDE
    return fine


@kernel
def update_adaptive(
    answers: Answers,
    slots: Array,
    scores: Array,
    rows: Array,
    constants: Array,
    state: Learners,
    effects: Effects,
) -> None:
    (features, items, _, outside), (evidence, sums), pool = answers, effects, POOLED_ROUNDS
    mean, root, information, pull, signal, losses = state[:6]
    clock, origin, count, moments, _, shift, learners = state[6:]
    (runs, kinds, size), (offers, capacity, dim) = mean.shape, features.shape
    longest, scored = min(pool, offers // runs), int(len(scores) > 0)
    designs = np.zeros((kinds, longest, capacity + 1, size))
    views = np.zeros((kinds, 5, longest, capacity + 1))
    matrices, vectors, scales = np.empty((4, size, size)), np.empty((3, size)), np.empty(dim)
    chosen, offered = np.empty(longest, np.int64), np.zeros(longest * capacity, np.int64)
    new_losses = np.empty(kinds)
    for run in range(runs):
        zero = origin[run]
        for start in range(run, offers, runs * pool):
            group, elapsed = range(start, min(start + runs * pool, offers), runs), 0.0
            new_losses.fill(0)
            for learner in range(kinds):
                design, view, centred = designs[learner], views[learner], learners[0, learner]
                own = 1 / prior.item_variance(sums[run, learner], scored, constants)
                for index, offer in enumerate(group):
                    chosen[index], empty = slots[offer], True
                    for k in range(capacity):
                        is_open, row = items[offer, k] >= 0, design[index, k]
                        row.fill(0)
                        view[_OFFSET, index, k], view[_VARIANCE, index, k] = -math.inf, 0.0
                        offered[index * capacity + k] = (
                            rows[offer, k] if len(rows) and is_open else 0
                        )
                        if not is_open:
                            continue
                        score, empty = scores[offer, k] - shift[run] if scored else 0.0, False
                        if learner == 0:
                            prior.add_moments(moments[run], features[offer], k, score, zero)
                            count[run] += 1
                        for j in range(dim):
                            row[j] = features[offer, k, j] - centred * zero[j]
                        row[dim], row[size - 1] = score - centred * zero[dim], centred
                        if 0 < k < size - dim - 1:
                            row[dim + k] = 1.0
                        view[_OFFSET, index, k] = score
                        if len(rows):
                            known = evidence[rows[offer, k], run, learner]
                            kept = math.exp((known[2] - clock[run]) * learners[1, learner])
                            view[_VARIANCE, index, k] = variance = 1 / (known[0] * kept + own)
                            view[_OFFSET, index, k] += known[1] * kept * variance
                    view[_OFFSET, index, capacity] = 0.0 if outside or empty else -math.inf
                    theta, slot = mean[run, learner], slots[offer]
                    new_losses[learner] += _forecast(design, theta, view, index)
                    new_losses[learner] -= view[_OFFSET, index, slot] + linalg.dot(
                        design[index, slot], theta
                    )
                    elapsed += (1 - view[_SHARE, index, capacity] + (slot < capacity)) / (2 * kinds)
            clock[run] += elapsed
            least = math.inf
            for learner in range(kinds):
                new_losses[learner] += losses[run, learner] * math.exp(
                    -elapsed / constants[prior.LOSS_MEMORY]
                )
                least = min(least, new_losses[learner])
            for learner in range(kinds):
                losses[run, learner] = new_losses[learner] - least
                theta = mean[run, learner]
                data = information[run, learner]
                centred = learners[0, learner] > 0
                kept = math.exp(-elapsed * learners[1, learner])
                for i in range(size):
                    pull[run, learner, i] *= kept
                    for j in range(size):
                        matrices[0, i, j] = data[i, j] = data[i, j] * kept
                prior.feature_scales(moments[run], count[run], zero, centred, scales)
                spread = prior.feature_variance(signal[run, learner], scored, constants)
                _add_prior(
                    matrices[0],
                    scales,
                    spread,
                    moments[run, 0],
                    count[run],
                    centred,
                    scored,
                    constants,
                    vectors[0],
                )
                rounds = designs[learner], views[learner], chosen[: len(group)]
                _posterior_mode(*rounds, theta, pull[run, learner], matrices, vectors, constants)
                for i in range(size):
                    for j in range(size):
                        data[i, j] += matrices[1, i, j]
                linalg.multiply(matrices[2], theta, pull[run, learner])
                linalg.inverse_root(matrices[3], root[run, learner])
                signal[run, learner].fill(0)
                for j in range(dim):
                    if scales[j] > 0:
                        unknown = (
                            linalg.dot(root[run, learner, j], root[run, learner, j])
                            * scales[j]
                            / spread
                        )
                        signal[run, learner, 0] += scales[j] * theta[j] ** 2
                        signal[run, learner, 1] += max(1 - unknown, 0.0)
                if len(rows):
                    table = evidence[:, run, learner], sums[run, learner]
                    _learn_items(
                        *rounds,
                        offered[: len(group) * capacity],
                        theta,
                        *table,
                        clock[run],
                        learners[1, learner],
                        scored,
                        constants,
                    )
