"""Small dense linear algebra. Results go into arrays that the caller owns."""

import math

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb.kernels.jit import kernel

EPS = 2.220446049250313e-16
# A Cholesky pivot below this share of its diagonal entry has lost half of its digits.
WELL_CONDITIONED = 1e-8
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


@kernel
def copy(source: Array, target: Array) -> None:
    """For contiguous arrays. Slice assignment takes seconds to compile."""
    flat_source, flat_target = source.reshape(-1), target.reshape(-1)
    for i in range(len(flat_source)):
        flat_target[i] = flat_source[i]


@kernel
def cholesky(matrix: Array, factor: Array, shift: float = 0.0, jitter: float = 0.0) -> float:
    """Factorise the lower triangle of matrix + shift·I. Returns the least relative pivot, or 0."""
    least = 1.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = 0.0
            for k in range(j):
                total += factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = (matrix[i, j] - total) / factor[j, j]
            else:
                diagonal = matrix[i, i] * (1 + jitter) + shift
                if not diagonal - total > 0:
                    return 0.0
                least = min(least, (diagonal - total) / diagonal)
                factor[i, i] = math.sqrt(diagonal - total)
    return least


@kernel
def cholesky_with_jitter(matrix: Array, factor: Array) -> None:
    """As `_linalg.cholesky`."""
    jitter, step = 0.0, EPS
    while cholesky(matrix, factor, 0.0, jitter) == 0 and step < 1:
        step *= 10
        jitter = (1 + jitter) * (1 + step) - 1


@kernel
def solve_lower(factor: Array, vector: Array) -> None:
    for i in range(len(vector)):
        total = 0.0
        for k in range(i):
            total += factor[i, k] * vector[k]
        vector[i] = (vector[i] - total) / factor[i, i]


@kernel
def solve(factor: Array, vector: Array) -> None:
    """Replace `vector` by (factor·factorᵀ)⁻¹·vector."""
    solve_lower(factor, vector)
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= factor[i, k] * value


@kernel
def inverse_root(factor: Array, root: Array) -> None:
    """The upper triangular inverse of factorᵀ."""
    for j in range(len(factor)):
        for i in range(j):
            root[j, i] = 0.0
        root[j, j] = 1 / factor[j, j]
        for i in range(j + 1, len(factor)):
            total = 0.0
            for k in range(i - j):
                total += factor[i, j + k] * root[j, j + k]
            root[j, i] = -total / factor[i, i]


@kernel
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    """Four rows at a time, which share the loads of `vector`. Further columns are ignored."""
    last = len(out) - 1
    if last % 4 == 0:
        out[last] = dot(vector, matrix[last])
    for a in range(0, last, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)  # The last row may repeat.
        of_a = of_b = of_c = of_d = 0.0
        for j in range(len(vector)):
            of_a += matrix[a, j] * vector[j]
            of_b += matrix[b, j] * vector[j]
            of_c += matrix[c, j] * vector[j]
            of_d += matrix[d, j] * vector[j]
        out[a], out[b], out[c], out[d] = of_a, of_b, of_c, of_d


@kernel
def add_scaled(target: Array, source: Array, scale: float) -> None:
    for i in range(len(target)):
        target[i] += scale * source[i]


@kernel
def add_combination(target: Array, rows: Array, scales: Array) -> None:
    """Add scales·rows, four rows at a time, which share the loads and stores of `target`."""
    whole = len(rows) // 4 * 4
    for i in range(0, whole, 4):
        a, b, c, d = scales[i], scales[i + 1], scales[i + 2], scales[i + 3]
        for j in range(len(target) if a or b or c or d else 0):
            target[j] += (
                a * rows[i, j] + b * rows[i + 1, j] + c * rows[i + 2, j] + d * rows[i + 3, j]
            )
    for i in range(whole, len(rows)):
        scale = scales[i]
        for j in range(len(target) if scale else 0):
            target[j] += scale * rows[i, j]


@kernel
def product(left: Array, right: Array) -> Array:
    """left·right, in one pass over `right`. Runs of zeros in `left` cost nothing."""
    result = np.zeros((len(left), right.shape[1]))
    for k in range(0, len(right), 16):
        for i in range(len(left)):
            add_combination(result[i], right[k : k + 16], left[i, k : k + 16])
    return result


@kernel
def solve_rows(factor: Array, rows: Array) -> None:
    """Replace `rows` by factor⁻¹·rows, for a lower triangular factor."""
    for i in range(len(rows)):
        for k in range(i):
            for j in range(rows.shape[1]):
                rows[i, j] -= factor[i, k] * rows[k, j]
        for j in range(rows.shape[1]):
            rows[i, j] /= factor[i, i]


@kernel
def exp(x: float) -> float:
    """For |x| < 700, to within rounding. Unlike the C library's, a loop of it vectorises."""
    x = min(max(x, -700.0), 700.0)
    whole = np.floor(x * 1.4426950408889634 + 0.5)
    rest, series = x - whole * 0.6931471805599453, 0.0
    for term in _TAYLOR:
        series = series * rest + term
    # Adding 2⁵² leaves the exponent in the low bits. A cast to integers would not vectorise.
    exponent = np.float64(whole + (2.0**52 + 1023)).view(np.int64)
    return series * np.int64(exponent << 52).view(np.float64)


@kernel
def onto_ball(point: Array, metric: Array, radius: float, dim: int) -> None:
    """As `functional.projection.onto_ball`. The entry after the first `dim`, if any, is free."""
    inside = point[:dim]
    if dot(inside, inside) <= radius * radius:
        return
    reduced, factor = np.empty((dim, dim)), np.empty((dim, dim))
    target, nearest, slope = np.empty(dim), np.empty(dim), np.empty(dim)
    for i in range(dim):
        for j in range(dim):
            reduced[i, j] = metric[i, j]
            if len(point) > dim:
                reduced[i, j] -= metric[i, dim] * metric[dim, j] / metric[dim, dim]
    multiply(reduced, inside, target)
    shift, ratio = 0.0, 1.0
    for _ in range(100):
        cholesky(reduced, factor, shift, 0.0)
        copy(target, nearest)
        solve(factor, nearest)
        total = dot(nearest, nearest)
        ratio = math.sqrt(total) / radius
        if not ratio > 1 + EPS**0.75:
            break
        copy(nearest, slope)
        solve_lower(factor, slope)
        shift += (ratio - 1) * total / dot(slope, slope)
    for i in range(dim):
        if len(point) > dim:
            point[dim] -= metric[i, dim] / metric[dim, dim] * (nearest[i] / ratio - point[i])
        point[i] = nearest[i] / ratio
