"""`PooledRounds`, for rounds whose chosen options are `slots`."""

import math

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb._constants import MOST_STEPS, SETTLED
from torch_mnlb.kernels import linalg
from torch_mnlb.kernels.jit import kernel
from torch_mnlb.kernels.likelihood import curvature_root, nests, shares_of


@kernel
def log_ratio(shares: Array, slots: Array, shift: Array, sign: float) -> float:
    capacity, ratio = shares.shape[1] - 1, 0.0
    for r in range(len(shares)):
        total = shares[r, capacity]
        for k in range(capacity):
            move = sign * min(max(shift[r * capacity + k], -1.0), 1.0)
            total += shares[r, k] * (math.exp(move) if move else 1.0)
            ratio += move * (slots[r] == k)
        ratio -= math.log(total)
    return ratio


@kernel
def factor_of(curvature: Array, spread: Array) -> Array:
    """The Cholesky factor of I + WCWᵀ, from W and WC."""
    whole, factor = linalg.product(curvature, spread.T.copy()), np.zeros_like(spread)
    for i in range(len(whole)):
        whole[i, i] += 1
    linalg.cholesky_with_jitter(whole, factor)
    return factor


@kernel
def mode(
    mean: Array,
    covariance: Array,
    slots: Array,
    outside_option: bool,
    groups: Array,
    dissimilarity: float,
) -> tuple[Array, Array, Array]:
    """Also returns the last factor, which the caller needs too."""
    n, capacity = len(mean), len(mean) // len(slots)
    slope, utilities, step, work = np.zeros(n), mean.copy(), np.empty(n), np.empty(n)
    for _step in range(MOST_STEPS):
        plain, jacobian = utilities, covariance
        if len(groups):
            plain, _, jacobian = nests(utilities, groups, len(slots), dissimilarity)
        shares = shares_of(plain, len(slots), outside_option)
        curvature = curvature_root(shares)
        for r in range(len(slots)):
            for k in range(capacity):
                step[r * capacity + k] = (slots[r] == k) - shares[r, k]
        if len(groups):
            curvature = linalg.product(curvature, jacobian)
            step = linalg.product(step.reshape(1, n), jacobian)[0]
        linalg.add_scaled(step, slope, -1.0)
        spread = linalg.product(curvature, covariance)
        factor = factor_of(curvature, spread)
        linalg.multiply(spread, step, work)
        linalg.solve(factor, work)
        for i in range(n):
            linalg.add_scaled(step, curvature[i], -work[i])
        linalg.multiply(covariance, step, work)
        reach = 0.0
        for move in work:
            reach = max(reach, abs(move))
        damping = (1 + math.log(reach)) / reach if reach > 1 else 1.0
        linalg.add_scaled(slope, step, damping)
        linalg.add_scaled(utilities, work, damping)
        if not reach > SETTLED:
            break
    return slope, curvature, factor
