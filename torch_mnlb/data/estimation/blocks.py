"""Rounds as design matrices, a block at a time, in memory or on disk."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse
import torch

from torch_mnlb.data.columns.features import Matrix
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.tables import Array, Codes, Groups, Vector
from torch_mnlb.estimators.adaptive.score_forms import Reading
from torch_mnlb.estimators.adaptive.score_reader import as_logits, level_of

# Each block adds to tables with a row for each id, so with ids few large blocks are quicker.
_WITH_IDS = 8


class DesignBlock(NamedTuple):
    """Whole rounds, whose rows follow one another. The design's columns are the model's `terms`."""

    design: Matrix  # [rows, P], dense or sparse
    offsets: Vector  # [rows]
    counts: Vector  # [rows], weighted
    items: Codes  # [rows], or empty
    starts: Codes  # [rounds + 1]
    sizes: Vector  # [rounds], weighted
    clusters: Codes  # [rounds], or empty
    nests: Codes  # [rows], or empty: a number for each group of each round
    users: Codes  # [rounds], or empty
    rows: Codes  # [rows], their numbers in the file
    tilt: Vector = np.zeros(0)  # [rows], or empty: the loss gains so much of each utility

    def each_row(self, per_round: Array) -> Array:
        return np.repeat(per_round, np.diff(self.starts), axis=0)

    def summing(self, weights: Vector) -> scipy.sparse.csr_array:
        """The sparse matrix `[rounds, rows]` that adds up each round's weighted rows."""
        return scipy.sparse.csr_array((weights, np.arange(len(weights)), self.starts))


def blocks_of(
    log: ChoiceLog,
    reading: Reading,
    items: Codes | None,
    clusters: Codes | None,
    users: Codes | None,
) -> Iterator[DesignBlock]:
    """`items` are codes for the rows, and `clusters` and `users` for the rounds."""
    scores, groups, none = log.records.scores, log.records.groups, np.zeros(0, np.intp)
    others = log.spec.terms.changed(features=0)
    for rounds, rows in _parts(log, users, log.rows_at_once * (1 if items is None else _WITH_IDS)):
        nests, features = none, log.records.encoded.matrix(rows)
        if groups is not None:
            alone = np.arange(-len(rows), 0)
            own = np.where(groups[rows] == -1, alone, pd.factorize(groups[rows])[0])
            nests = pd.factorize(log.rounds[rows] * 2 * len(rows) + own)[0]
        if groups is not None or users is not None:
            features = dense(features)
        # The features may be sparse, so they join the other terms afterwards.
        score = level = torch.zeros(len(rows), dtype=torch.float64)
        if scores is not None and log.records.score_deciles is not None:
            score = as_logits(score.new_tensor(reading), torch.from_numpy(scores[rows]))
            whole = torch.from_numpy(log.records.score_deciles[rows])
            level = level_of(score.new_tensor(reading), whole)[:, 0]
        slot = None if log.slots is None else torch.from_numpy(log.slots[rows])
        rest = others.design(score.new_zeros(len(rows), 0), score, slot).numpy()
        rest[:, others.spans["score_level"]] = level.numpy()[:, None]
        sparse = scipy.sparse.issparse(features)
        yield DesignBlock(
            scipy.sparse.hstack([features, rest], "csr") if sparse else np.hstack([features, rest]),
            score.numpy(),
            log.counts[rows] * log.weights[log.rounds[rows]],
            none if items is None else items[rows],
            np.concatenate([[0], log.groups.sizes[rounds].cumsum()]),
            log.sizes[rounds] * log.weights[rounds],
            none if clusters is None else clusters[rounds],
            nests,
            none if users is None else users[rounds],
            log.choices.table.rows[rows],
        )


def _parts(log: ChoiceLog, users: Codes | None, most_rows: int) -> Iterator[tuple[Codes, Codes]]:
    """Rounds and their rows. A user's are all in one part."""
    if users is None:
        yield from log.groups.in_order(most_rows)
        return
    rows = log.groups.order
    owners = users[log.rounds[rows]]
    for _, own in Groups(owners, owners.max() + 1, rows).in_order(most_rows):
        yield pd.unique(log.rounds[own]), own


Entry = TypeVar("Entry", bound=tuple[Matrix | Codes, ...])


class SpillingList(Generic[Entry]):
    """A list of tuples of arrays. `on_disk`, it holds one in memory at a time."""

    def __init__(self, on_disk: bool) -> None:
        self.folder = tempfile.TemporaryDirectory(prefix="torch_mnlb") if on_disk else None
        self._entries: list[Entry] = []
        self._files: list[tuple[Callable[[Iterable[Matrix]], Entry], list[Path]]] = []

    def spill(self) -> None:
        """Keep the entries on disk from here on, for a list that is still empty."""
        if self.folder is None and not self._entries:
            self.folder = tempfile.TemporaryDirectory(prefix="torch_mnlb")

    def append(self, entry: Entry) -> None:
        if self.folder is None:
            self._entries.append(entry)
            return
        paths = []
        for place, part in enumerate(entry):
            stem = Path(self.folder.name, f"{len(self._files)}-{place}")
            if scipy.sparse.issparse(part):
                scipy.sparse.save_npz(path := stem.with_suffix(".npz"), part, compressed=False)
            else:
                np.save(path := stem.with_suffix(".npy"), part, allow_pickle=False)
            paths.append(path)
        self._files.append((getattr(entry, "_make", type(entry)), paths))

    def __iter__(self) -> Iterator[Entry]:
        if self.folder is None:
            yield from self._entries
            return
        for make, paths in self._files:
            parts = (scipy.sparse.load_npz(p) if p.suffix == ".npz" else np.load(p) for p in paths)
            yield make(parts)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.folder is not None:
            self.folder.cleanup()


def dense(matrix: Matrix) -> Vector:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scaled(matrix: Matrix, factors: Vector) -> Matrix:
    """Each row times its factor."""
    if not isinstance(matrix, np.ndarray):
        return scipy.sparse.csr_array(matrix.multiply(factors[:, None]))
    return matrix * factors[:, None]
