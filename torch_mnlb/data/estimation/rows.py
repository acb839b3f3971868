"""A block's loss, and its derivatives in the utilities of its rows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch

from torch_mnlb.data.columns.features import Matrix
from torch_mnlb.data.estimation.blocks import DesignBlock, dense
from torch_mnlb.data.tables import Codes, Vector
from torch_mnlb.model.likelihood import grouped_logit
from torch_mnlb.model.terms import Terms


class Rows(NamedTuple):
    """The expected Hessian is diag(`diagonal`) - QᵀQ, where Q is `shared`."""

    loss: float
    gradient: Vector
    diagonal: Vector
    shared: scipy.sparse.csr_array  # A sparse row for each round, and then for each nest.
    design: Matrix  # How the utilities move with each coefficient, the similarity included.
    within: Vector  # Each row's share of its nest, or empty.


def rows_of(
    block: DesignBlock, terms: Terms, weight: Vector, utilities: Vector, outside_option: bool
) -> Rows:
    """At the coefficients `weight`, which give these `utilities`. `model.nested` has the model."""
    plain = utilities
    if len(block.nests):
        dissimilarity = 1 - weight[terms.similarity]
        totals = _softmax(utilities / dissimilarity, block.nests, False)[1]
        within = utilities / dissimilarity - totals[block.nests]
        plain = dissimilarity * totals[block.nests] + within
    shares, normalisers = softmax_by_round(plain, block.starts, outside_option)
    loss = float(block.sizes @ normalisers - block.counts @ plain)
    sizes = block.each_row(block.sizes)
    expected, by_round = shares * sizes, block.summing(shares * np.sqrt(sizes))
    if not len(block.nests):
        return Rows(loss, expected - block.counts, expected, by_round, block.design, np.ones(0))
    inner, residual = np.exp(within), expected - block.counts
    of_nest = inner * np.bincount(block.nests, residual)[block.nests]
    tied = np.bincount(block.nests, expected)[block.nests] * (dissimilarity**-2 - 1)
    shared = scipy.sparse.vstack([by_round, _by_nest(block, inner * np.sqrt(tied))], "csr")
    design = dense(block.design).copy()
    design[:, terms.similarity] = within
    residual = (residual - of_nest) / dissimilarity + of_nest
    return Rows(loss, residual, expected / dissimilarity**2, shared, design, inner)


def observed_less_expected(block: DesignBlock, rows: Rows, weight: Vector, place: int) -> Vector:
    """The Hessian's part that depends on what was chosen. Only a nested logit has one."""
    similarity = weight[place]
    dissimilarity, inner = 1 - similarity, rows.within
    residual = rows.diagonal * dissimilarity**2 - block.counts
    centred = within_nests(block, rows, dense(rows.design))
    weights = inner * np.bincount(block.nests, residual)[block.nests]
    hessian, cross = -similarity * (centred.T * weights) @ centred, centred.T @ residual
    hessian[place] += cross
    hessian[:, place] += cross
    return hessian / dissimilarity**2


def within_nests(block: DesignBlock, rows: Rows, columns: Vector) -> Vector:
    """`columns` `[rows, m]`, less their mean among the buyers of each row's nest."""
    return columns - (_by_nest(block, rows.within) @ columns)[block.nests]


def _by_nest(block: DesignBlock, weights: Vector) -> Matrix:
    return scipy.sparse.csr_array((weights, (block.nests, np.arange(len(weights)))))


def softmax_by_round(
    utilities: Vector, starts: Codes, outside_option: bool
) -> tuple[Vector, Vector]:
    """Probabilities, and each round's log-normaliser, for rounds that begin at `starts`."""
    rounds = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return _softmax(utilities, rounds, outside_option)


def _softmax(logits: Vector, groups: Codes, outside_option: bool) -> tuple[Vector, Vector]:
    given = torch.from_numpy(logits), torch.from_numpy(groups)
    shares, normalisers = grouped_logit(*given, outside_option)
    return shares.numpy(), normalisers.numpy()
