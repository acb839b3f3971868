"""Rows of numbers by id, in bounded memory."""

import math
from collections.abc import Mapping
from itertools import repeat
from typing import Any, Self, Unpack

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._state import GrowingStatistics, Placement
from torch_mnlb.kernels import Array, mirrored

_FIRST_ROWS = 16
_TABLES = ("ids", "touched", "evidence")


@mirrored()
class IdTable(GrowingStatistics):
    """Row 0 stays blank, and stands for every id that was never answered.

    At `limit` ids, the quarter that has gone unanswered the longest is dropped.
    """

    ids: Tensor  # [rows]
    touched: Tensor  # [rows], the round in which the id was last answered
    evidence: Tensor  # [rows, *batch_shape, width]
    count: Tensor

    def __init__(self, width: int, limit: int, **placement: Unpack[Placement]) -> None:
        super().__init__(**placement)
        self.limit = checks.integer("max_ids", limit)
        self._rows: dict[int, int] = {}
        blank = self._counter().expand(_FIRST_ROWS)
        evidence = self._zeros(width).expand(_FIRST_ROWS, *self.batch_shape, -1)
        self._keep(ids=blank, touched=blank, evidence=evidence, count=self._counter())

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, ids: list[int]) -> Array:
        """The row of each id, or 0."""
        return np.fromiter(map(self._rows.get, ids, repeat(0)), np.int64, len(ids))

    def rows(self, ids: Tensor) -> Tensor:
        return torch.from_numpy(self.find(ids.flatten().tolist())).view(ids.shape).to(self.device)

    def register(self, ids: Array, shown: Array, now: int) -> Array:
        """The rows of `ids`, after making one for each that is `shown`; the others get row 0."""
        keys = ids[shown].tolist()
        if not all(map(self._rows.__contains__, keys)):
            if len(self) + len(new := self._unknown(keys)) > self.limit:
                self._make_room(keys, len(new), now)
                # Where a single update holds more ids than the limit, the rest stay unknown.
                new = self._unknown(keys)[: self.limit - len(self)]
            self._append(new)
        rows = np.zeros(ids.shape, np.int64)
        rows[shown] = found = self.find(keys)
        self._touch(found, now)
        return rows

    def read(self, rows: Tensor) -> Tensor:
        """The evidence `[..., width]` in `rows` `[..., *batch_shape, n]`."""
        return self.evidence.view(len(self.ids), -1, self.evidence.shape[-1])[rows, self._runs()]

    def write(self, rows: Tensor, evidence: Tensor) -> None:
        self.evidence.view(len(self.ids), -1, evidence.shape[-1])[rows, self._runs()] = evidence
        self.evidence[0] = 0

    def sample(self, most: int) -> Tensor:
        """The evidence `[n, *batch_shape, width]` of at most so many ids, evenly spaced."""
        return self.evidence[1 : len(self) + 1 : len(self) // most + 1]

    def copy_learner(self, single: Self) -> None:
        shape = len(single.ids), *(1 for _ in self.batch_shape), -1
        evidence = single.evidence.view(shape).expand(-1, *self.batch_shape, -1)
        self.load_state_dict(single.state_dict() | {"evidence": evidence})

    def _runs(self) -> Tensor:
        return torch.arange(math.prod(self.batch_shape), device=self.device).view(
            *self.batch_shape, 1
        )

    def _unknown(self, keys: list[int]) -> list[int]:
        return [key for key in dict.fromkeys(keys) if key not in self._rows]

    def _append(self, keys: list[int]) -> None:
        start, stop = len(self._rows) + 1, len(self._rows) + 1 + len(keys)
        if stop > len(self.ids):
            extra = min(2 * stop, self.limit + 1) - len(self.ids)
            for name in _TABLES:
                table = self.get_buffer(name)
                self._keep(**{name: torch.cat([table, table.new_zeros(extra, *table.shape[1:])])})
        self.ids[start:stop] = self.ids.new_tensor(keys)
        self._rows.update(zip(keys, range(start, stop), strict=True))
        self.count.fill_(stop - 1)

    def _touch(self, rows: Array, now: int) -> None:
        if self.on_cpu:  # several times as fast as through torch
            self.touched.numpy()[rows] = now
        else:
            self.touched.index_fill_(0, torch.from_numpy(rows).to(self.device), now)

    def _make_room(self, wanted: list[int], new: int, now: int) -> None:
        self._touch(self.find(wanted), now + 1)  # ahead of all others
        room = max(min(3 * self.limit // 4, self.limit - new), 0)
        kept = self.touched[1 : len(self) + 1].argsort(descending=True, stable=True)[:room] + 1
        for name in _TABLES:
            table = self.get_buffer(name)
            table[1 : len(kept) + 1] = table[kept]
            table[len(kept) + 1 :] = 0
        self.count.fill_(len(kept))
        self._index()

    def _index(self) -> None:
        keys = self.ids[1 : int(self.count) + 1].tolist()
        self._rows = dict(zip(keys, range(1, len(keys) + 1), strict=True))

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, *reports: list[str]
    ) -> None:
        super()._load_from_state_dict(state, prefix, *reports)
        self._index()

    def _shapes_of(self, state: Mapping[str, Tensor]) -> Mapping[str, tuple[int, ...]] | None:
        rows, count = len(state["ids"]), int(state["count"])
        tables = {name: (rows, *self.get_buffer(name).shape[1:]) for name in _TABLES}
        whole = 0 <= count < rows and len(state["ids"][1 : count + 1].unique()) == count
        return tables | {"count": ()} if whole else None
