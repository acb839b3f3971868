"""One visit's arguments as a table of its candidates, and as the ledger keeps them."""

import functools
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypedDict

import numpy as np
import torch

from torch_mnlb.data.columns import Layout, ModelSpec, listed, shapes
from torch_mnlb.data.columns.layout import ALTERNATIVE, usual_id_column
from torch_mnlb.data.columns.records import is_anonymous
from torch_mnlb.data.tables import Codes, Table, first_rows
from torch_mnlb.data.tables.cells import canonical_text, normalised, text_of
from torch_mnlb.data.tables.small import Columns, SmallTable
from torch_mnlb.functional import Rules
from torch_mnlb.serving.cells import Rows, columns_of, plain_cell, plain_column

NAME = "the candidates"
_LONGEST_NAME = 500


class Shown(TypedDict):
    """An offer as it is stored. The lists are in slot order, and `places` are among candidates."""

    places: list[int]
    items: list[str]
    records: Columns
    context: dict[str, object]
    rewards: list[float]
    propensities: list[float]
    unknown: float
    clipped: float


class Visit(NamedTuple):
    """The candidates that may be offered. `table` has the user and the context in every row."""

    table: SmallTable
    own_ids: list[object]
    names: list[str]
    records: Columns  # The rest of the candidates' own columns.
    context: dict[str, object]
    user: str | None
    rules: Rules | None


def user_name(user: object) -> str | None:
    cell = plain_cell(user)
    if isinstance(cell, bool | list | dict) or (isinstance(cell, float) and abs(cell) >= 2**53):
        raise TypeError(f"user must be text or a whole number, got {user!r:.60}")
    name = canonical_text(text_of(cell))
    if len(name) > _LONGEST_NAME or "\0" in name or name != name.encode(errors="replace").decode():
        raise ValueError(f"user must be text of at most {_LONGEST_NAME} letters, got {user!r:.60}")
    return None if is_anonymous(name) else name


class Reader:
    """Reads as `recommend` does. `items` is an item table, as JSON."""

    def __init__(self, layout: Layout, spec: ModelSpec, items: str | None) -> None:
        self.layout, self.spec, self._items = layout, spec, items
        self._has_none_rows = spec.none_rows or layout.none is not None
        keyed = layout.item, layout.reward, layout.score, layout.group
        self._needed = [*spec.columns, *(name for name in keyed if name is not None)]
        filters = {*listed(layout.available), *(layout.where or ())} - {*self._needed}
        self._not_stored = set(map(normalised, {*filters, *listed(layout.item), layout.user}))

    def visit(
        self,
        candidates: Rows,
        user: object,
        context: Mapping[str, object] | None,
        rules: Rules | None,
    ) -> Visit:
        cells, about = columns_of(candidates), self._context(context)
        name = self._user(user, cells, about)
        if clash := {*map(normalised, cells)} & {*map(normalised, about)}:
            raise ValueError(f"{min(clash)!r} is both in the candidates and in the context")
        if not (count := len(next(iter(cells.values()), ()))):
            return Visit(SmallTable({}, NAME), [], [], {}, about, name, None)
        alike = about | {str(self.layout.user): name}
        table = self._completed(self._table(cells | {k: [v] * count for k, v in alike.items()}))
        count, table = len(table), self._available(table)
        table, own_ids, names = self._each_id_once(table)
        left_out = self._not_stored | {*map(normalised, about)}
        records = {k: of for k, of in table.cells.items() if normalised(k) not in left_out}
        rules = rules if len(table) == count else _among(rules, table.rows, count)
        return Visit(table, own_ids, names, records, about, name, rules)

    def _table(self, cells: Columns) -> SmallTable:
        return SmallTable(cells, NAME, self.layout.decimal)

    def _context(self, context: Mapping[str, object] | None) -> dict[str, object]:
        if context is not None and not isinstance(context, Mapping):
            raise TypeError(f"context must be a dict of the visit's values, got {context!r:.60}")
        return {str(key): plain_cell(value) for key, value in (context or {}).items()}

    def _user(self, user: object, cells: Columns, about: dict[str, object]) -> str | None:
        """From the argument, or from a column of that name, which is taken out."""
        column, given = normalised(self.layout.user), [user]
        given += [about.pop(key) for key in list(about) if normalised(key) == column]
        given += [
            cell for key in list(cells) if normalised(key) == column for cell in cells.pop(key)
        ]
        if len(names := set(filter(None, map(user_name, given)))) > 1:
            raise ValueError(f"one offer is for one user, but there are {sorted(names)[:3]}")
        return min(names, default=None)

    def _completed(self, table: SmallTable) -> SmallTable:
        """With a row for each item, and every column that is needed."""
        layout = self.layout
        if layout.alternatives is not None and shapes.is_wide(table, layout, self._needed):
            long = shapes.from_wide(table.in_pandas(), layout, self._needed)[0].frame
            long = long.drop(columns=shapes.ROW)
            table = self._table({str(k): plain_column(of.tolist()) for k, of in long.items()})
        if self._items is not None and any(name not in table for name in self._needed):
            table = self._joined(table)
        for name in (name for name in self._needed if name not in table):
            raise ValueError(table.lacks(name))
        return table

    @functools.cached_property
    def _item_table(self) -> tuple[Columns, dict[str, int]]:
        cells = json.loads(str(self._items))
        ids = cells.pop(self.layout.item or ALTERNATIVE)
        return cells, {canonical_text(text_of(cell)): row for row, cell in enumerate(ids)}

    def _joined(self, table: SmallTable) -> SmallTable:
        (cells, row_of), item = self._item_table, self.layout.item or ALTERNATIVE
        # Candidates with some of the columns have lost one, and the old table would hide it.
        if "items" in self.layout.inherited and any(name in table for name in cells):
            return table
        rows = []
        for position, text in enumerate(map(text_of, table.own_cells(item))):
            if (row := row_of.get(canonical_text(text))) is None:
                table.fail(position, item, f"{text!r} is not in the item table; pass its columns")
            rows.append(row)
        theirs = {k: [of[row] for row in rows] for k, of in cells.items() if k not in table}
        return self._table(table.cells | theirs)

    def _available(self, table: SmallTable) -> SmallTable:
        if not (self.layout.where or self.layout.available or self._has_none_rows):
            return table
        layout = self.layout.fitted_to(table)
        matching: Table = table.where(layout.where)
        assert isinstance(matching, SmallTable)
        kept = np.ones(len(matching), bool)
        if layout.available is not None:
            kept &= matching.flags(layout.available)
        if self._has_none_rows:
            marked = replace(layout, features=list(self.spec.dropped))
            kept &= ~shapes.none_rows_of(matching, marked, np.zeros(len(kept), np.intp))
        return matching.take(kept)

    def _each_id_once(self, table: SmallTable) -> tuple[SmallTable, list[object], list[str]]:
        """With no column of ids, the candidates' positions stand in."""
        item = self.layout.item or (ALTERNATIVE if ALTERNATIVE in table else None)
        item = item or usual_id_column(table, but=listed(self.layout.user))
        if item is None:
            return table, [*table.rows.tolist()], list(map(str, table.rows))
        codes, names = table.keys(item)
        table = table if len(names) == len(table) else table.take(first_rows(codes))
        return table, table.own_cells(item), names


def _among(rules: Rules | None, kept: Codes, count: int) -> Rules | None:
    """Rules for the `count` candidates that were passed, as rules for those that are `kept`."""
    if not isinstance(rules, Rules):
        return rules
    categories = None if rules.categories is None else torch.as_tensor(rules.categories)
    required = None if rules.required is None else torch.as_tensor(rules.required)
    if any(part is not None and part.shape != (count,) for part in (categories, required)):
        raise ValueError(f"rules must have an entry for each of the {count} candidates")
    if required is not None and required[kept].sum() < required.sum():
        raise ValueError("rules.required names an item that is unavailable, or listed before")
    categories = None if categories is None else categories[kept]
    required = None if required is None else required[kept]
    return replace(rules, categories=categories, required=required)
