"""A request's few rows, which pandas would take milliseconds to read."""

import contextlib
import functools
from collections.abc import Collection, Mapping, Sequence
from itertools import count
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_mnlb._arrays import Codes, Flags, Vector
from torch_mnlb._constants import MAX_MAGNITUDE
from torch_mnlb.data.tables.cells import MISSING, canonical_text, normalised, text_of
from torch_mnlb.data.tables.table import NewColumn, Table

Columns: TypeAlias = dict[str, list[object]]
_NUMBERS, _LABELS = {int, float, bool, type(None)}, {str, int, type(None)}
_ODD = "["


class SmallTable(Table):
    """Columns of Python values. It answers where the cells plainly are what is asked for.

    Anything else, and every error, is left to `Table`, so that the two read alike.
    """

    def __init__(self, cells: Columns, name: str, decimal: str | None = None) -> None:
        self.cells, self.titles = cells, list(cells)
        self.name, self.dialect, self.joined = name, (decimal, False, False), None
        self.rows = np.arange(len(next(iter(cells.values()), ())))
        self._by_name = {normalised(title): column for title, column in cells.items()}
        self._ambiguous = len(self._by_name) < len(cells)
        self._labels: dict[str, tuple[Codes, list[str]] | None] = {}

    @functools.cached_property
    def frame(self) -> pd.DataFrame:  # type: ignore[override]
        return typed_where_whole(pd.DataFrame(self.cells, dtype=object))

    def __len__(self) -> int:
        return len(self.rows)

    def has_own(self, name: str) -> bool:
        return normalised(name) in self._by_name

    def own_cells(self, name: str) -> list[object]:
        """The column as it came."""
        if self._ambiguous or not self.has_own(name):
            self.column(name)  # This raises the error for a missing column.
        return self._by_name[normalised(name)]

    def take(self, positions: Codes | Flags) -> "SmallTable":
        if positions.dtype == bool and positions.all():
            return self
        places = np.arange(len(self))[positions].tolist()
        cells = {title: [column[n] for n in places] for title, column in self.cells.items()}
        kept = SmallTable(cells, self.name, self.dialect[0])
        kept.rows = self.rows[positions]
        return kept

    def with_cells(self, columns: Columns) -> "SmallTable":
        """With these in place of the columns of the same names."""
        new = {normalised(name): cells for name, cells in columns.items()}
        cells = {title: new.get(normalised(title), old) for title, old in self.cells.items()}
        changed = SmallTable(cells, self.name, self.dialect[0])
        changed.rows = self.rows
        return changed

    def assign(self, columns: Mapping[str, NewColumn]) -> Table:
        return self.in_pandas().assign(columns)

    def in_pandas(self) -> Table:
        table = object.__new__(Table)
        vars(table).update(vars(self), frame=self.frame)
        return table

    def whole_numbers(self, name: str) -> NDArray[np.int64] | None:
        return None

    def labels(self, name: str, blank: bool = False) -> tuple[Codes, list[str]]:
        return self._plain_labels(name, blank) or super().labels(name, blank)

    def categories(self, name: str, blank: bool = False) -> tuple[Codes, list[str]]:
        return self._plain_labels(name, blank) or super().categories(name, blank)

    def keys(self, name: str, missing: Sequence[str] = MISSING) -> tuple[Codes, list[str]]:
        if found := self._plain_labels(name, blank=False):
            lower = set(map(str.lower, found[1]))
            if len(lower) == len(found[1]) and lower.isdisjoint(missing):
                return found
        return super().keys(name, missing)

    def flags(self, name: str) -> Flags:
        cells = self.own_cells(name)
        if {*map(type, cells)} <= {bool, int} and {*cells} <= {0, 1}:
            return np.array(cells, bool)
        return super().flags(name)

    def numbers(
        self, names: Sequence[str], may_be_unknown: Collection[str] = ()
    ) -> dict[str, Vector]:
        found = {}
        for name in names:
            cells = self.own_cells(name)
            values = _within_limit(cells) if {*map(type, cells)} <= _NUMBERS else None
            if values is None or (name not in may_be_unknown and np.isnan(values).any()):
                return super().numbers(names, may_be_unknown)
            found[name] = values
        return found

    def _plain_labels(self, name: str, blank: bool) -> tuple[Codes, list[str]] | None:
        if name not in self._labels:
            self._labels[name] = _plain_labels(self.own_cells(name))
        found = self._labels[name]
        return found if found and (blank or "" not in found[1]) else None


def typed_where_whole(frame: pd.DataFrame) -> pd.DataFrame:
    """Columns with gaps stay objects, or long ids would become floats, and lose digits."""
    for title in frame:
        if frame[title].notna().all():
            with contextlib.suppress(OverflowError):  # Pandas 2 raises this for a huge integer.
                frame[title] = frame[title].infer_objects()
    return frame


def _plain_labels(cells: Sequence[object]) -> tuple[Codes, list[str]] | None:
    """If every cell is spelt in the one way that all its spellings come to."""
    if not {*map(type, cells)} <= _LABELS:
        return None
    code_of = dict(zip(dict.fromkeys(cells), count()))
    texts = list(map(_plain_label, code_of))
    if len({*texts} - {_ODD}) < len(texts):
        return None
    return np.fromiter(map(code_of.__getitem__, cells), np.intp, len(cells)), texts


@functools.lru_cache(2**16)
def _plain_label(cell: object) -> str:
    text = text_of(cell)
    return text if canonical_text(text) == text and not text.startswith("[") else _ODD


def _within_limit(cells: Sequence[object]) -> Vector | None:
    try:
        values = np.array(cells, float)
    except OverflowError:
        return None
    return None if (np.abs(values) > MAX_MAGNITUDE).any() else values
