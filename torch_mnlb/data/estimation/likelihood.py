"""A log's loss and derivatives, in the coefficients and in the items' effects."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from torch_mnlb.data.columns.features import Matrix
from torch_mnlb.data.estimation.blocks import DesignBlock, SpillingList, dense, scaled
from torch_mnlb.data.estimation.rows import Rows, rows_of
from torch_mnlb.data.tables import Vector
from torch_mnlb.model.terms import Terms

_MOST_CG_STEPS = 300


class ItemCurvature(NamedTuple):
    """The Hessian in the effects is diag(`expected`) - Σ QᵀQ, over the sparse Q in `rounds`."""

    gradient: Vector
    expected: Vector
    diagonal: Vector
    cross: Vector  # [ids, P], the Hessian between effects and coefficients
    rounds: SpillingList[tuple[Matrix]]

    def solve(self, ridge: float, targets: Vector, start: Vector, tolerance: float) -> Vector:
        """(Hessian + ridge)⁻¹·targets, by conjugate gradients on all columns together."""

        def times(vectors: Vector) -> Vector:
            product = (self.expected + ridge)[:, None] * vectors
            for (shares,) in self.rounds:
                product -= shares.T @ (shares @ vectors)
            return product

        def dots(first: Vector, second: Vector) -> Vector:
            return np.einsum("ij,ij->j", first, second)

        easy = 1 / (self.diagonal + ridge)[:, None]
        solution, residual = start.copy(), targets - times(start)
        direction, enough = easy * residual, tolerance**2 * dots(targets, easy * targets)
        size = dots(residual, direction)
        for _ in range(_MOST_CG_STEPS):
            if (size <= enough + 1e-300).all():
                break
            pushed = times(direction)
            length = size / np.maximum(dots(direction, pushed), 1e-300)
            solution += length * direction
            residual -= length * pushed
            eased = easy * residual
            size, before = dots(residual, eased), size
            direction = eased + size / np.maximum(before, 1e-300) * direction
        return solution


class LogExpansion(NamedTuple):
    loss: float
    gradient: Vector
    hessian: Vector
    items: ItemCurvature | None


class Likelihood:
    """Of `blocks`, whose rows' `items` are codes below `ids`."""

    def __init__(
        self, blocks: SpillingList[DesignBlock], terms: Terms, outside_option: bool, ids: int = 0
    ) -> None:
        self.blocks, self.terms, self.outside_option, self.ids = blocks, terms, outside_option, ids

    def on(self, blocks: SpillingList[DesignBlock]) -> "Likelihood":
        """The same model, on other data."""
        return Likelihood(blocks, self.terms, self.outside_option, self.ids)

    def utilities(self, block: DesignBlock, weight: Vector, effects: Vector | None) -> Vector:
        utilities: Vector = block.design @ weight + block.offsets
        return utilities if effects is None or not self.ids else utilities + effects[block.items]

    def rows(self, block: DesignBlock, weight: Vector, effects: Vector | None) -> Rows:
        utilities = self.utilities(block, weight, effects)
        return rows_of(block, self.terms, weight, utilities, self.outside_option)

    def expand(self, weight: Vector, effects: Vector | None = None) -> LogExpansion:
        """Without `effects`, the ids are left out."""
        size, ids = len(weight), 0 if effects is None else self.ids
        loss, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        sums, cross = np.zeros((3, ids)), np.zeros((ids, size))
        rounds = SpillingList[tuple[Matrix]](on_disk=bool(ids and self.blocks.folder))
        for block in self.blocks:
            own, slopes, diagonal, shared, design, _ = self.rows(block, weight, effects)
            spread, means = scaled(design, np.sqrt(diagonal)), shared @ design
            loss += own
            gradient += design.T @ slopes
            hessian += dense(spread.T @ spread) - dense(means.T @ means)
            if len(block.tilt):
                loss += float(block.tilt @ self.utilities(block, weight, effects))
                gradient += block.design.T @ block.tilt
                slopes = slopes + block.tilt
            if ids:
                alone = diagonal - np.bincount(shared.indices, shared.data**2, len(diagonal))
                sums += [np.bincount(block.items, part, ids) for part in (slopes, diagonal, alone)]
                by_item = shared.data, block.items[shared.indices], shared.indptr
                rounds.append((q := scipy.sparse.csr_array(by_item, (shared.shape[0], ids)),))
                by_row = diagonal, block.items, np.arange(len(diagonal) + 1)
                each = scipy.sparse.csr_array(by_row, (len(diagonal), ids))
                cross += dense(each.T @ design) - dense(q.T @ means)
        items = ItemCurvature(sums[0], sums[1], sums[2], cross, rounds) if ids else None
        return LogExpansion(loss, gradient, hessian, items)

    def cluster_scores(
        self, weight: Vector, effects: Vector | None, sensitivity: Vector | None, clusters: int
    ) -> Vector:
        """Σ ggᵀ over the gradients g of the `clusters`, or of single choices if there are none.

        `sensitivity` `[ids, P]` is how far the best effects fall as each coefficient rises.
        """
        sums, outer = np.zeros((clusters, len(weight))), np.zeros((len(weight), len(weight)))
        for block in self.blocks:
            scores = self.round_scores(block, weight, effects, sensitivity)
            if clusters:
                np.add.at(sums, block.clusters, scores)
            else:
                outer += scores.T @ scores
        return outer + sums.T @ sums

    def round_scores(
        self, block: DesignBlock, weight: Vector, effects: Vector | None, sensitivity: Vector | None
    ) -> Vector:
        rows = self.rows(block, weight, effects)
        design = (
            rows.design if sensitivity is None else dense(rows.design) - sensitivity[block.items]
        )
        slopes = rows.gradient + block.tilt if len(block.tilt) else rows.gradient
        return dense(block.summing(slopes) @ design)


def contrasts(
    blocks: Iterable[DesignBlock], outside_option: bool, along: Vector | None = None
) -> tuple[Vector, Vector]:
    """The least and the most by which an option that was passed over exceeds one that was chosen.

    For each column, or for the one direction `along`.
    """
    lows, highs = [], []
    for block in blocks:
        bought = np.add.reduceat(block.counts, block.starts[:-1])
        declined = (block.sizes - bought > 1e-9 * block.sizes)[:, None]
        design = block.design if along is None else (block.design @ along)[:, None]
        counted, ends = (block.sizes > 0)[:, None], []
        for part in np.array_split(np.arange(design.shape[1]), design.shape[1] // 64 + 1):
            values, both = dense(design[:, part[0] : part[-1] + 1]), []
            for signed in (-values, values):
                top = np.maximum.reduceat(signed, block.starts[:-1])
                of_chosen = np.where(block.counts[:, None] > 0, signed, np.inf)
                chosen = np.minimum.reduceat(of_chosen, block.starts[:-1])
                if outside_option:
                    top = np.maximum(top, 0)
                    chosen = np.where(declined, np.minimum(chosen, 0), chosen)
                both.append(np.where(counted, top - chosen, 0).max(0))
            ends.append(both)
        low, high = np.concatenate(ends, 1)
        lows.append(-low)
        highs.append(high)
    return np.min(lows, 0), np.max(highs, 0)
