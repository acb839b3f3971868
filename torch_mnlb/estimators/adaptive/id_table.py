"""Rows of numbers by id, in bounded memory."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Self, Unpack

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._arrays import Array
from torch_mnlb._state import GrowingStatistics, Placement
from torch_mnlb.estimators.adaptive.index import Index

_FIRST_ROWS = 16


class IdTable(GrowingStatistics):
    """Row 0 stays blank, and stands for every id that was never answered.

    At `limit` ids, the quarter that has gone unanswered the longest is dropped.
    """

    ids: Tensor  # [rows]
    touched: Tensor  # [rows], the round in which the id was last answered
    evidence: Tensor  # [rows, *batch_shape, width]
    count: Tensor
    _by_row: tuple[str, ...] = ("ids", "touched", "evidence")

    def __init__(self, width: int, limit: int, **placement: Unpack[Placement]) -> None:
        super().__init__(**placement)
        self.limit, self.index = limit, Index()
        blank = self._counter().expand(_FIRST_ROWS)
        evidence = self._zeros(width).expand(_FIRST_ROWS, *self.batch_shape, -1)
        self._keep(ids=blank, touched=blank, evidence=evidence, count=self._counter())

    def __len__(self) -> int:
        return self.index.count

    def rows(self, ids: Tensor) -> Tensor:
        """The row of each id, or 0."""
        return torch.from_numpy(self.index.find(_on_the_cpu(ids))).to(self.device)

    def register(self, ids: Tensor, counted: Tensor, now: int) -> Tensor:
        """The rows of `ids`, after making one for each that is `counted`; the others get row 0."""
        given, wanted = _on_the_cpu(ids), _on_the_cpu(counted)
        rows = self.index.find(given) * wanted
        if len(new := _distinct(given[wanted & (rows == 0)])):
            if len(self) + len(new) > self.limit:
                in_use = torch.from_numpy(rows).to(self.device)
                self.touched[in_use] = now + 1  # Ids in use must not be evicted.
                room = max(min(3 * self.limit // 4, self.limit - len(new)), 0)
                latest = self.touched[1 : len(self) + 1].argsort(descending=True, stable=True)
                self._keep_only(latest[:room] + 1)
                # Where a single update holds more ids than the limit, the rest stay unknown.
                unknown = wanted & (self.index.find(given) == 0)
                new = _distinct(given[unknown])[: self.limit - len(self)]
            self._append(new)
            rows = self.index.find(given) * wanted
        found = torch.from_numpy(np.asarray(rows)).to(self.device)
        self.touched[found], self.touched[0] = now, 0
        return found

    def forget(self, ids: Tensor) -> None:
        """The last rows take the place of theirs, so that all others stay where they are."""
        gone = np.setdiff1d(self.index.find(_on_the_cpu(ids)), [0])
        count = len(self) - len(gone)
        last = np.setdiff1d(np.arange(count, len(self)) + 1, gone)
        with self.edited():
            for table in map(self.get_buffer, self._by_row):
                table[gone[: len(last)].tolist()] = table[last.tolist()]
                table[count + 1 : len(self) + 1] = 0
            self.count.fill_(count)

    def merge(self, sources: Tensor, targets: Tensor, now: int) -> Tensor:
        """Add the evidence of the known `sources` to `targets`, whose rows it returns."""
        evidence = self.evidence[self.rows(sources)]
        self.forget(sources)
        rows = self.register(targets, torch.ones_like(targets, dtype=torch.bool), now)
        self.evidence.index_add_(0, rows, evidence)
        self.evidence[0] = 0
        return rows

    @contextmanager
    def edited(self) -> Iterator[None]:
        """The index follows what is written to the buffers in here."""
        before = self._known_ids().copy()
        yield
        self.index.renumber(before, self._known_ids())

    def read(self, rows: Tensor) -> Tensor:
        """The evidence `[..., width]` in `rows` `[..., *batch_shape, n]`."""
        return self.evidence.view(len(self.ids), -1, self.evidence.shape[-1])[rows, self._runs()]

    def write(self, rows: Tensor, evidence: Tensor) -> None:
        self.evidence.view(len(self.ids), -1, evidence.shape[-1])[rows, self._runs()] = evidence
        self.evidence[0] = 0

    def add(self, rows: Tensor, evidence: Tensor) -> None:
        """Add to `rows`, which may repeat."""
        table = self.evidence.view(len(self.ids), -1, evidence.shape[-1])
        table.index_put_((rows, self._runs()), evidence, accumulate=True)
        self.evidence[0] = 0

    def sample(self, most: int) -> Tensor:
        """The evidence `[n, *batch_shape, width]` of at most so many ids, evenly spaced."""
        return self.evidence[1 : len(self) + 1 : len(self) // most + 1]

    def add_beyond(self, former: Self, overlap: Self, precisions: int) -> None:
        """Become `former`, with this table's evidence in place of that which `overlap` has.

        A row starts with so many `precisions`, and as many pulls. Both add up over rounds.
        """
        whole = {name: value.clone() for name, value in former.state_dict().items()}
        ids = former.ids[1 : len(former) + 1]
        change = self.evidence[self.rows(ids)] - overlap.evidence[overlap.rows(ids)]
        whole["evidence"][1 : len(ids) + 1, ..., : 2 * precisions] += change[..., : 2 * precisions]
        whole["evidence"][..., :precisions].relu_()
        self.load_state_dict(whole)

    def _copy_learner(self, single: Self) -> None:
        shape = len(single.ids), *(1 for _ in self.batch_shape), -1
        evidence = single.evidence.view(shape).expand(-1, *self.batch_shape, -1)
        self.load_state_dict(single.state_dict() | {"evidence": evidence})

    def _runs(self) -> Tensor:
        runs = torch.arange(math.prod(self.batch_shape), device=self.device)
        return runs.view(*self.batch_shape, 1)

    def _append(self, keys: Array) -> None:
        start, stop = len(self) + 1, len(self) + 1 + len(keys)
        if stop > len(self.ids):
            extra = min(2 * stop, self.limit + 1) - len(self.ids)
            for name in self._by_row:
                table = self.get_buffer(name)
                self._keep(**{name: torch.cat([table, table.new_zeros(extra, *table.shape[1:])])})
        self.ids[start:stop] = torch.from_numpy(keys).to(self.device)
        self.index.add(keys)
        self.count.fill_(stop - 1)

    def _keep_only(self, rows: Tensor) -> None:
        for name in self._by_row:
            table = self.get_buffer(name)
            table[1 : len(rows) + 1] = table[rows]
            table[len(rows) + 1 :] = 0
        self.count.fill_(len(rows))
        self._index_anew()

    def _index_anew(self) -> None:
        self.index.clear()
        self.index.add(self._known_ids())

    def _known_ids(self) -> Array:
        return _on_the_cpu(self.ids[1 : int(self.count) + 1])

    def _load_from_state_dict(
        self, state: dict[str, Tensor], prefix: str, *reports: list[str]
    ) -> None:
        given = [(state.get(prefix + name), own) for name, own in self.named_buffers()]
        if not all(new is not None and new.data_ptr() == own.data_ptr() for new, own in given):
            super()._load_from_state_dict(state, prefix, *reports)
            self._index_anew()

    def _shapes_of(self, state: Mapping[str, Tensor]) -> Mapping[str, tuple[int, ...]] | None:
        rows, count = len(state["ids"]), int(state["count"])
        tables = {name: (rows, *self.get_buffer(name).shape[1:]) for name in self._by_row}
        whole = 0 <= count < rows and len(state["ids"][1 : count + 1].unique()) == count
        return tables | {"count": ()} if whole else None


def _on_the_cpu(values: Tensor) -> Array:
    return values.cpu().numpy()


def _distinct(keys: Array) -> Array:
    """In order of appearance."""
    return np.fromiter(dict.fromkeys(keys.tolist()), np.int64)
