"""What is known about each item id, in bounded memory."""

from collections.abc import Mapping
from itertools import repeat
from typing import Any, Self, Unpack

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._state import GrowingStatistics, Placement
from torch_mnlb.estimators.adaptive import constants
from torch_mnlb.kernels import mirrored
from torch_mnlb.kernels.groups import Array

_FIRST_ROWS = 16
_TABLES = ("ids", "touched", "evidence")


@mirrored()
class ItemEffects(GrowingStatistics):
    """Independent Gaussian effects. The data's part is kept apart from the prior, which changes.

    Row 0 stays blank, and stands for every id that was never answered. At `limit` ids, the quarter
    that has gone unanswered the longest is dropped.
    """

    ids: Tensor  # [rows]
    touched: Tensor  # [rows], the round in which the id was last answered
    evidence: Tensor  # [rows, *batch_shape, learners, 3]: precision h, h·mean, and their date
    sums: Tensor  # [*batch_shape, learners, 2], over all rows, for `variance`
    count: Tensor

    def __init__(self, learners: int, limit: int, **placement: Unpack[Placement]) -> None:
        super().__init__(**placement)
        self.limit = checks.integer("max_ids", limit)
        self._rows: dict[int, int] = {}
        blank = self._counter().expand(_FIRST_ROWS)
        self._keep(
            ids=blank,
            touched=blank,
            evidence=self._zeros(learners, 3).expand(_FIRST_ROWS, *self.batch_shape, -1, -1),
            sums=self._zeros(learners, 2),
            count=self._counter(),
        )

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

    def variance(self, guess: Tensor) -> Tensor:
        """The prior variance `[*batch_shape, learners]` of an effect, from all ids and a `guess`.

        With precision h, the square of h·mean is expected to be h + h²·variance.
        """
        weight = constants.GUESS_WEIGHT / constants.ITEM_YARDSTICK**2
        excess, squares = self.sums.unbind(-1)
        low, high = constants.ITEM_SPREAD_RANGE
        return ((excess + weight * guess.square()) / (squares + weight)).clamp(low**2, high**2)

    def write(self, rows: Tensor, runs: Tensor, evidence: Tensor) -> None:
        """Replace the `evidence` `[n, learners, 3]` of distinct pairs of a row and a run."""
        table = self.evidence.view(len(self.ids), -1, *self.evidence.shape[-2:])
        change = _terms(evidence) - _terms(table[rows, runs])
        self.sums.view(-1, *self.sums.shape[-2:]).index_add_(0, runs, change)
        table[rows, runs] = evidence

    def start_from(
        self,
        ids: Array,
        effects: Tensor,
        precisions: Tensor,
        spread: float,
        guess: Tensor,
        date: float,
    ) -> None:
        """Take over fitted effects, and make `variance` the square of their `spread`."""
        rows = self.ids.new_tensor(self.register(ids, np.ones(len(ids), bool), 0))
        known = torch.stack(
            [precisions, effects * (precisions + spread**-2), torch.full_like(effects, date)], -1
        )
        self.evidence[rows] = known.to(self.evidence).view(
            len(rows), *(1 for _ in self.batch_shape), 1, 3
        )
        squares = _terms(known)[:, 1].sum().to(self.sums)
        weight = constants.GUESS_WEIGHT / constants.ITEM_YARDSTICK**2
        self.sums[..., 0] = spread**2 * (squares + weight) - weight * guess.square()
        self.sums[..., 1] = squares

    def copy_learner(self, single: Self) -> None:
        shape = len(single.ids), *(1 for _ in self.batch_shape), *single.evidence.shape[1:]
        evidence = single.evidence.view(shape).expand(-1, *self.batch_shape, -1, -1)
        changed = {"evidence": evidence, "sums": single.sums.expand_as(self.sums)}
        self.load_state_dict(single.state_dict() | changed)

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
        rows = len(state["ids"])
        tables = {name: (rows, *self.get_buffer(name).shape[1:]) for name in _TABLES}
        whole = 0 <= state["count"] < rows
        return tables | {"sums": self.sums.shape, "count": ()} if whole else None


def _terms(evidence: Tensor) -> Tensor:
    """An id's share of `sums`, weighted so that a few well-known ids do not decide alone."""
    precision, pull, _ = evidence.unbind(-1)
    weight = (1 + precision * constants.ITEM_YARDSTICK).pow(-2)
    return torch.stack([pull.square() - precision, precision.square()], -1) * weight.unsqueeze(-1)
