"""Rows that decide an estimate on their own, as a typing error does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_mnlb.data.estimation.blocks import DesignBlock, SpillingList, dense, scaled
from torch_mnlb.data.estimation.likelihood import Likelihood
from torch_mnlb.data.estimation.optimum import Optimum, Prior, minimise
from torch_mnlb.data.tables import Flags, Vector

_ERRORS, _MOST_SUSPECTS, _MOST_NAMED = 3.0, 50, 3
_HIGH_LEVERAGE, _GAP = 0.02, 5.0


class Influence(NamedTuple):
    """`values` are the column's in the `rows`, less its origin."""

    column: int
    rows: list[int]
    values: list[float]
    estimate: float
    without: float
    errors: float
    stands_apart: bool  # Whether those values, or the rounds' sizes, are far beyond all others.

    def text(self, names: Sequence[str], origin: Vector) -> str:
        pairs = list(zip(self.rows, self.values + origin[self.column], strict=True))
        named = ", ".join(f"row {row} has {value:.10g}" for row, value in pairs[:_MOST_NAMED])
        rounds = "that round" if len(pairs) == 1 else "such rounds"
        return (
            f"{names[self.column]!r}: {named}. With {rounds} the estimate is {self.estimate:.4g}, "
            f"and without, {self.without:.4g}, which is {self.errors:.0f} standard errors away"
        )


def decisive_rows(
    likelihood: Likelihood, prior: Prior, optimum: Optimum, usual_weight: float
) -> Influence | None:
    """Fit again without the most influential rounds together, since each can mask the others."""
    by_block = [_suspicion(likelihood, block, optimum, usual_weight) for block in likelihood.blocks]
    pull, leverage = np.concatenate(by_block, 1)
    suspicion = np.maximum(pull, leverage / max(_HIGH_LEVERAGE, 20 * leverage.mean()))
    most = min(_MOST_SUSPECTS, len(pull) // 50 + 1)
    is_suspect = np.isin(np.arange(len(pull)), np.argsort(-suspicion)[:most]) & (suspicion > 1)
    if not is_suspect.any():
        return None
    flags = np.split(is_suspect, np.cumsum([part.shape[1] for part in by_block])[:-1])
    with SpillingList[DesignBlock](on_disk=likelihood.blocks.folder is not None) as blocks:
        for block, own in zip(likelihood.blocks, flags, strict=True):
            counts, sizes = block.counts * block.each_row(~own), block.sizes * ~own
            blocks.append(block._replace(counts=counts, sizes=sizes))
        other = minimise(likelihood.on(blocks), prior, optimum.weight)
    errors = np.sqrt(other.covariance.diagonal() * usual_weight)
    shifts = np.abs(other.weight - optimum.weight) / np.where(errors > 0, errors, np.inf)
    shifts[likelihood.terms.level] = 0
    if shifts.max() < _ERRORS:
        return None
    column = int(shifts.argmax())
    rows, values = _wildest(likelihood.blocks, flags, column)
    weights = optimum.weight[column], other.weight[column]
    return Influence(
        column, rows, values, *weights, shifts.max(), _stand_apart(likelihood.blocks, flags, column)
    )


def _stand_apart(blocks: SpillingList[DesignBlock], flags: Sequence[Flags], column: int) -> bool:
    """A long tail also moves an estimate, but it has no gap below its largest values."""
    largest = [np.zeros(0), np.zeros(0)]
    for block in blocks:
        values = np.abs(dense(block.design[:, [column]])[:, 0])
        for n, of in enumerate((np.maximum.reduceat(values, block.starts[:-1]), block.sizes)):
            largest[n] = np.append(largest[n], of)
    is_suspect = np.concatenate(flags)
    for of in largest:
        others = of[~is_suspect].max(initial=0)
        beyond = np.sort(np.append(of[of > others], others))
        if others and (beyond[1:] > _GAP * beyond[:-1]).any():
            return True
    return False


def _suspicion(
    likelihood: Likelihood, block: DesignBlock, optimum: Optimum, weight: float
) -> Vector:
    """For each round: its gradient's squared length in standard errors, and its leverage."""
    rows = likelihood.rows(block, optimum.weight, None)
    sums = block.summing(np.ones(len(block.counts)))
    gradients = dense(block.summing(rows.gradient) @ block.design)
    means = dense(rows.shared[: len(block.sizes)] @ block.design)

    def lengths(vectors: Vector) -> Vector:
        return np.einsum("ij,ij->i", vectors @ optimum.covariance, vectors)

    spread = scaled(block.design, np.sqrt(rows.diagonal))
    each = np.einsum("ij,ij->i", spread @ optimum.covariance, dense(spread))
    return np.array([lengths(gradients) / weight, sums @ each - lengths(means)])


def _wildest(
    blocks: SpillingList[DesignBlock], flags: Sequence[Flags], column: int
) -> tuple[list[int], list[float]]:
    """Among the rounds that `flags` marks, the rows that lie furthest from the column's origin."""
    found: list[tuple[int, float]] = []
    for block, own in zip(blocks, flags, strict=True):
        rows = np.flatnonzero(block.each_row(own))
        values = dense(block.design[rows])[:, column]
        found += zip(block.rows[rows].tolist(), values.tolist(), strict=True)
    found.sort(key=lambda pair: -abs(pair[1]))
    kept = [pair for pair in found if abs(pair[1]) >= abs(found[0][1]) / 10]
    return [row for row, _ in kept], [value for _, value in kept]
