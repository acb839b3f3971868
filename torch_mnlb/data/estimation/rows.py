"""A block's loss, and its derivatives in the utilities of its rows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from torch_mnlb.data.columns.features import Matrix
from torch_mnlb.data.estimation.blocks import DesignBlock, dense
from torch_mnlb.data.tables import Codes, Vector


class Rows(NamedTuple):
    """The expected Hessian is diag(`diagonal`) - QᵀQ, where Q is `shared`."""

    loss: float
    gradient: Vector
    diagonal: Vector
    shared: scipy.sparse.csr_array  # a sparse row for each round, and then for each nest
    design: Matrix  # how the utilities move with each coefficient, the similarity included


def rows_of(block: DesignBlock, utilities: Vector, similarity: float, outside_option: bool) -> Rows:
    """`functional.nested` has the model."""
    dissimilarity, plain = 1 - similarity, utilities
    if len(block.nests):
        within, totals = _within(utilities / dissimilarity, block.nests)
        plain = dissimilarity * totals[block.nests] + within
    shares, normalisers = softmax_by_round(plain, block.starts, outside_option)
    loss = float(block.sizes @ normalisers - block.counts @ plain)
    sizes = block.each_row(block.sizes)
    expected, by_round = shares * sizes, block.summing(shares * np.sqrt(sizes))
    if not len(block.nests):
        return Rows(loss, expected - block.counts, expected, by_round, block.design)
    inner, residual = np.exp(within), expected - block.counts
    of_nest = inner * np.bincount(block.nests, residual)[block.nests]
    tied = np.bincount(block.nests, expected)[block.nests] * (dissimilarity**-2 - 1)
    shared = scipy.sparse.vstack([by_round, _by_nest(block, inner * np.sqrt(tied))], "csr")
    design = dense(block.design).copy()
    design[:, -2] = within
    return Rows(
        loss,
        (residual - of_nest) / dissimilarity + of_nest,
        expected / dissimilarity**2,
        shared,
        design,
    )


def observed_less_expected(block: DesignBlock, rows: Rows, similarity: float) -> Vector:
    """The Hessian's part that depends on what was chosen. Only a nested logit has one."""
    dissimilarity, inner = 1 - similarity, np.exp(rows.design[:, -2])
    residual = rows.diagonal * dissimilarity**2 - block.counts
    centred = within_nests(block, rows, dense(rows.design))
    weights = inner * np.bincount(block.nests, residual)[block.nests]
    hessian, cross = -similarity * (centred.T * weights) @ centred, centred.T @ residual
    hessian[-2] += cross
    hessian[:, -2] += cross
    return hessian / dissimilarity**2


def within_nests(block: DesignBlock, rows: Rows, columns: Vector) -> Vector:
    """`columns` `[rows, m]`, less their mean among the buyers of each row's nest."""
    return columns - (_by_nest(block, np.exp(rows.design[:, -2])) @ columns)[block.nests]


def _by_nest(block: DesignBlock, weights: Vector) -> Matrix:
    return scipy.sparse.csr_array((weights, (block.nests, np.arange(len(weights)))))


def _within(values: Vector, nests: Codes) -> tuple[Vector, Vector]:
    """The log of each row's share of its nest, and each nest's log-sum-exp."""
    top = np.full(nests.max() + 1, -np.inf)
    np.maximum.at(top, nests, values)
    totals = top + np.log(np.bincount(nests, np.exp(values - top[nests])))
    return values - totals[nests], totals


def softmax_by_round(
    utilities: Vector, starts: Codes, outside_option: bool
) -> tuple[Vector, Vector]:
    """Probabilities, and each round's log-sum-exp, for rounds that begin at `starts`."""
    lengths, top = np.diff(starts), np.maximum.reduceat(utilities, starts[:-1])
    top = np.maximum(top, 0) if outside_option else top
    attraction = np.exp(utilities - np.repeat(top, lengths))
    totals = np.add.reduceat(attraction, starts[:-1]) + (np.exp(-top) if outside_option else 0)
    return attraction / np.repeat(totals, lengths), top + np.log(totals)
