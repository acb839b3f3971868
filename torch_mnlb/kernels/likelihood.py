"""The likelihood in kernels, as `model.likelihood` and `model.nested` have it in torch."""

import math
from typing import NamedTuple

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb.kernels.groups import AnswerArrays
from torch_mnlb.kernels.inputs import design_row
from torch_mnlb.kernels.jit import kernel


class Scratch(NamedTuple):
    """Room for one round. `differences` and `offsets` are as in `model.rounds`."""

    differences: Array  # [K+1, size]
    offsets: Array  # [K+1]
    shares: Array  # [K+1]: the options' probabilities
    gradient: Array  # [size]
    centred: Array  # [K+1, size]: each option less the mean one


@kernel
def scratch_for(capacity: int, size: int) -> Scratch:
    rows, options = (capacity + 1, size), capacity + 1
    return Scratch(
        np.empty(rows), np.empty(options), np.empty(options), np.empty(size), np.empty(rows)
    )


@kernel
def softmax(logits: Array) -> float:
    """Turn `logits` into probabilities, and return their log-sum-exp."""
    top, total = -math.inf, 0.0
    for value in logits:
        top = max(top, value)
    for i in range(len(logits)):
        logits[i] = math.exp(logits[i] - top)
        total += logits[i]
    for i in range(len(logits)):
        logits[i] /= total
    return top + math.log(total)


@kernel
def offset_of_nothing(logits: Array, outside_option: bool) -> float:
    """The outside option is open if there is one, or if all the items' `logits` are -inf."""
    empty = True
    for logit in logits:
        empty &= logit == -math.inf
    return 0.0 if outside_option or empty else -math.inf


@kernel
def shares_of(utilities: Array, rounds: int, outside_option: bool) -> Array:
    """The probabilities `[rounds, K+1]`, for `utilities` `[rounds·K]` with -inf in empty slots."""
    capacity = len(utilities) // rounds
    shares = np.empty((rounds, capacity + 1))
    for r in range(rounds):
        for k in range(capacity):
            shares[r, k] = utilities[r * capacity + k]
        shares[r, capacity] = offset_of_nothing(shares[r, :capacity], outside_option)
        softmax(shares[r])
    return shares


@kernel
def observe(answers: AnswerArrays, row: int, slot: int, differences: Array, offsets: Array) -> None:
    """As `Rounds.observed`, for the offer in this `row`, whose chosen option is `slot`."""
    capacity, size = len(offsets) - 1, differences.shape[1]
    differences.fill(0.0)
    for k in range(capacity):
        offsets[k] = 0.0 if answers.items[row, k] >= 0 else -math.inf
        if answers.items[row, k] >= 0:
            design_row(answers.features[row], k, differences[k])
    offsets[capacity] = offset_of_nothing(offsets[:capacity], answers.outside_option)
    for j in range(size):
        chosen = differences[slot, j]
        for k in range(capacity + 1):
            differences[k, j] -= chosen


@kernel
def expand(differences: Array, offsets: Array, weight: Array, room: Scratch) -> float:
    """A round's loss at `weight`. Its shares, gradient and centred open options go to `room`."""
    shares, gradient, centred = room.shares, room.gradient, room.centred
    for k in range(len(shares)):
        logit = offsets[k]
        for j in range(len(weight)):
            logit += differences[k, j] * weight[j]
        shares[k] = logit
    loss = softmax(shares)
    gradient.fill(0.0)
    for k in range(len(shares)):
        for j in range(len(weight)):
            gradient[j] += shares[k] * differences[k, j]
    for k in range(len(shares)):
        for j in range(len(weight)):
            centred[k, j] = differences[k, j] - gradient[j] if offsets[k] == 0 else 0.0
    return loss


@kernel
def add_covariance(centred: Array, weights: Array, scale: float, hessian: Array) -> None:
    """With the options' probabilities as `weights`, this adds `scale` times the round's Hessian."""
    for k in range(len(weights)):
        for i in range(centred.shape[1] if weights[k] else 0):
            part = scale * weights[k] * centred[k, i]
            for j in range(centred.shape[1]):
                hessian[i, j] += part * centred[k, j]


@kernel
def curvature_root(shares: Array) -> Array:
    """As `Logit.curvature_root`, with a block for each round of `shares` `[rounds, K+1]`."""
    capacity = shares.shape[1] - 1
    root = np.zeros((len(shares) * capacity, len(shares) * capacity))
    for r in range(len(shares)):
        first, scale = r * capacity, 1 / (1 + math.sqrt(shares[r, capacity]))
        for k in range(capacity):
            for other in range(capacity):
                centring = (k == other) - shares[r, other] * scale
                root[first + k, first + other] = math.sqrt(shares[r, k]) * centring
    return root


@kernel
def nests(
    utilities: Array, groups: Array, rounds: int, dissimilarity: float
) -> tuple[Array, Array, Array]:
    """As `model.nested.nests`: the plain utilities, `crowding`, and the Jacobian `[n, n]`."""
    n, capacity = len(utilities), len(utilities) // rounds
    plain, crowding, jacobian = utilities.copy(), np.zeros(n), np.zeros((n, n))
    for i in range(n):
        first = i - i % capacity
        members = jacobian[i, first : first + capacity]
        for k in range(capacity):
            alike = groups[first + k] == groups[i] and groups[i] != -1
            members[k] = utilities[first + k] / dissimilarity if alike else -math.inf
        members[i - first] = utilities[i] / dissimilarity if utilities[i] > -math.inf else 0.0
        total = softmax(members)
        if utilities[i] > -math.inf:
            plain[i] = utilities[i] / dissimilarity + (dissimilarity - 1) * total
        for k in range(capacity):
            crowding[i] += members[k] * math.log(members[k]) if members[k] else 0.0
            members[k] += ((first + k == i) - members[k]) / dissimilarity
    return plain, crowding, jacobian
