"""One visit's arguments as a table of its candidates, and as the ledger keeps them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from torch_mnlb.data.columns import Layout, ModelSpec, listed, shapes
from torch_mnlb.data.columns.layout import ALTERNATIVE, usual_id_column
from torch_mnlb.data.tables import Flags
from torch_mnlb.data.tables.cells import canonical_text, normalised
from torch_mnlb.data.tables.small import Columns, SmallTable
from torch_mnlb.functional import Rules
from torch_mnlb.serving.cells import Rows, columns_of, from_json, id_text, plain_cell, plain_column
from torch_mnlb.serving.item_table import ItemTable
from torch_mnlb.serving.packing import NAMES
from torch_mnlb.serving.people import Person, name_of
from torch_mnlb.serving.rules import GivenRules, excluded_by, ids_in, rules_for

_NAME = "the candidates"
_NUMBERS = {int, float, bool, type(None)}


class Shown(TypedDict):
    """An offer as it is stored. The lists are in slot order, and `places` are among candidates."""

    places: list[int]
    items: list[str]
    rewards: list[float]
    propensities: list[float]
    unknown: float  # These three are shares of the request.
    clipped: float
    no_reward: NotRequired[float]
    score_deciles: NotRequired[list[float]]
    wild_rewards: NotRequired[list[float]]
    vectors: NotRequired[Columns]  # Of the items' texts and images.


def shown_in(text: str) -> Shown:
    return cast(Shown, from_json(text))


class Asked(NamedTuple):
    """The arguments of `offer`."""

    candidates: Rows
    user: object
    visitor: object
    context: Mapping[str, object] | None
    rules: GivenRules
    baseline: Sequence[object] | None


class Visit(NamedTuple):
    """The candidates that may be shown. `table` has the user and the context in every row."""

    table: SmallTable
    person: Person
    context: dict[str, object]
    records: Columns  # What is stored of the candidates, with numbers as they were read.
    own_ids: Sequence[object] = ()
    names: Sequence[str] = ()
    allowed: Flags = np.zeros(0, bool)  # The others are there only for the baseline.
    rules: Rules | None = None
    baseline: list[int] | None = None
    without_reward: float = 0.0


class Reader:
    """Reads as `recommend` does. With `own_inputs`, the model may read any column."""

    def __init__(self, layout: Layout, spec: ModelSpec, own_inputs: bool) -> None:
        self.layout, self.spec, self._own_inputs = layout, spec, own_inputs
        self._has_none_rows = spec.none_rows or layout.none is not None
        keyed = [name for name in (layout.item, layout.reward, layout.score, layout.group) if name]
        self._needed = [*spec.columns, *keyed, *listed(layout.available)]
        filters = {*listed(layout.available), *(layout.where or ())} - {*spec.columns, *keyed}
        ids = [] if own_inputs else listed(layout.item)
        self._not_stored = set(map(normalised, {*filters, *ids, layout.user}))
        lists = [name for part in (spec.schema, spec.context) if part for name in part.widths]
        amounts = [*spec.columns, *listed(layout.reward), *listed(layout.score)]
        self._numeric = [n for n in dict.fromkeys(amounts) if n not in {*spec.labels, *lists}]
        self._of_items = set(map(normalised, [*self._numeric, *lists, *keyed]))

    def visit(self, asked: Asked, items: ItemTable) -> Visit:
        given, about = columns_of(asked.candidates), self._context(asked.context)
        person = Person(self._user(asked.user, given, about), name_of(asked.visitor, "visitor"))
        if clash := {*map(normalised, given)} & {*map(normalised, about)}:
            raise ValueError(f"{min(clash)!r} is both in the candidates and in the context")
        page, excluded = self._page(asked.baseline), excluded_by(asked.rules)
        if not (count := len(next(iter(given.values()), ()))):
            _places(page, [])
            return Visit(self._table({}), person, about, {NAMES: []})
        cells = {title: plain_column(column) for title, column in given.items()}
        alike = about | {str(self.layout.user): person.name}
        table = self._table(cells | {title: [value] * count for title, value in alike.items()})
        table = self._completed(long := self._lengthened(table), items)
        item, count = self._id_column(table), len(table)
        # These are the caller's own objects, where the rows are still the caller's.
        own = {
            normalised(title): column
            for title, column in given.items()
            if long.cells.get(title) is cells[title]
        }
        ids = own.get(normalised(item)) if item else range(count)
        ids = table.own_cells(str(item)) if ids is None else ids
        allowed = self._available(table)
        on_the_page = np.zeros(count, bool)
        if page or excluded:
            texts = list(map(id_text, ids))
            allowed &= np.array([text not in excluded for text in texts])
            on_the_page = np.array([text in page for text in texts])
        table, priced = self._with_numbers(table.take(allowed | on_the_page))
        without_reward = float((~priced).mean()) if len(priced) else 0.0
        allowed[table.rows] &= priced
        table, names = self._each_id_once(
            table.take((allowed | on_the_page)[table.rows]), item, allowed
        )
        allowed, rules, baseline = allowed[table.rows], None, None
        if asked.rules is not None and len(table):
            offerable = [
                canonical_text(name) * bool(may) for name, may in zip(names, allowed, strict=True)
            ]
            rules = rules_for(asked.rules, table, offerable, count)
        if asked.baseline is not None:
            baseline = _places(page, names)
        records, about = self._stored(table, about)
        records[NAMES], own_ids = [*names], [ids[row] for row in table.rows.tolist()]
        return Visit(
            table, person, about, records, own_ids, names, allowed, rules, baseline, without_reward
        )

    def _table(self, cells: Columns) -> SmallTable:
        return SmallTable(cells, _NAME, self.layout.decimal)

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
        if len(names := set(filter(None, map(name_of, given)))) > 1:
            raise ValueError(f"one offer is for one user, but there are {sorted(names)[:3]}")
        return min(names, default=None)

    def _page(self, baseline: Sequence[object] | None) -> list[str]:
        page = ids_in("baseline", baseline)
        if len(set(page)) < len(page):
            raise ValueError(f"baseline has {max(page, key=page.count)!r} twice")
        return page

    def _lengthened(self, table: SmallTable) -> SmallTable:
        """With a row for each item."""
        layout = self.layout
        if layout.alternatives is None or not shapes.is_wide(table, layout, self._needed):
            return table
        long = shapes.from_wide(table.in_pandas(), layout, self._needed)[0].frame
        long = long.drop(columns=shapes.ROW)
        return self._table({str(k): plain_column(of.tolist()) for k, of in long.items()})

    def _completed(self, table: SmallTable, items: ItemTable) -> SmallTable:
        """With every column that is needed."""
        if lacking := [name for name in self._needed if name not in table]:
            if items and self.layout.item not in lacking:
                table = self._table(table.cells | items.joined(table, self.layout))
            for name in (name for name in lacking if name not in table):
                raise ValueError(table.lacks(name))
        return table

    def _id_column(self, table: SmallTable) -> str | None:
        """Without one, the candidates' positions stand in."""
        item = self.layout.item or (ALTERNATIVE if ALTERNATIVE in table else None)
        return item or usual_id_column(table, but=listed(self.layout.user))

    def _available(self, table: SmallTable) -> Flags:
        kept = np.ones(len(table), bool)
        if not (self.layout.where or self.layout.available or self._has_none_rows):
            return kept
        layout = self.layout.fitted_to(table)
        matching = table.where(layout.where)
        kept = np.ones(len(matching), bool)
        if layout.available is not None:
            kept &= matching.flags(layout.available)
        if self._has_none_rows:
            marked = replace(layout, features=list(self.spec.dropped))
            kept &= ~shapes.none_rows_of(matching, marked, np.zeros(len(kept), np.intp))
        return np.isin(table.rows, matching.rows[kept])

    def _with_numbers(self, table: SmallTable) -> tuple[SmallTable, Flags]:
        """With numbers in place of text, and the rows that have a reward. One without gets 0."""
        if any(not {*map(type, table.own_cells(name))} <= _NUMBERS for name in self._numeric):
            read = table.numbers(self._numeric, self._numeric)
            table = table.with_cells({name: values.tolist() for name, values in read.items()})
        if (reward := self.layout.reward) is None:
            return table, np.ones(len(table), bool)
        rewards = table.numbers([reward], [reward])[reward]
        # If all are empty the feed has broken, and reading them gives that error.
        if not (empty := np.isnan(rewards)).any() or empty.all():
            return table, np.ones(len(table), bool)
        return table.with_cells({reward: np.nan_to_num(rewards).tolist()}), ~empty

    def _each_id_once(
        self, table: SmallTable, item: str | None, allowed: Flags
    ) -> tuple[SmallTable, list[str]]:
        if item is None or not len(table):
            return table, list(map(str, table.rows))
        codes, names = table.keys(item)
        if len(names) == len(table):
            return table, names
        order = np.argsort(~allowed[table.rows], kind="stable")
        kept = np.sort(order[np.unique(codes[order], return_index=True)[1]])
        return table.take(kept), [names[code] for code in codes[kept]]

    def _stored(
        self, table: SmallTable, about: dict[str, object]
    ) -> tuple[Columns, dict[str, object]]:
        """The items' columns, and the context.

        A column that is alike in all rows may be about the user, so it joins the context, which
        `forget` removes.
        """
        given, records, context = set(map(normalised, about)), Columns(), dict(about)
        for title, cells in table.cells.items() if len(table) else ():
            if (name := normalised(title)) in given:
                context[title] = cells[0]
            elif name in self._not_stored:
                continue
            elif name in self._of_items or self._own_inputs or cells.count(cells[0]) < len(cells):
                records[title] = cells
            else:
                context[title] = cells[0]
        return records, context


def _places(page: list[str], names: Sequence[str]) -> list[int]:
    place_of = {canonical_text(name): place for place, name in enumerate(names)}
    for name in (name for name in page if name not in place_of):
        raise ValueError(
            f"baseline has {name!r}, which is not among the candidates; add its record"
        )
    return [place_of[name] for name in page]
