"""Candidates to make offers from, read as the agent's log was."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_mnlb._host import warn
from torch_mnlb.agents import Agent
from torch_mnlb.data.columns import shapes
from torch_mnlb.data.columns.disagreements import disagreements
from torch_mnlb.data.columns.layout import Layout, listed, usual_id_column
from torch_mnlb.data.columns.records import Records
from torch_mnlb.data.columns.spec import ModelSpec
from torch_mnlb.data.description import Description, spec_of
from torch_mnlb.data.tables import Array, Groups, Source, Table, first_rows
from torch_mnlb.data.tables.cells import TOTAL, plain_words

_INHERITED: tuple[str, ...] = (
    "available",
    "where",
    "score",
    "items",
    "alternatives",
    "user",
    "group",
    "none",
)
_INHERITED += ("absent",)


class Catalogues:
    """The available `records` of a source. The key `round` tells its requests apart.

    Attributes:
        requests, names: each record's request, and the id of its item as text.
        labels: for each column of that key, its text in each request.
    """

    def __init__(self, agent: Agent, source: Source, keys: Mapping[str, object]) -> None:
        remembered = Description.of(agent).columns
        layout = Layout.of(keys, {key: remembered.get(key) for key in _INHERITED})
        spec = spec_of(agent, layout)
        item = min(listed(remembered.get("item")), default=None)
        table, layout = _read(source, layout, spec, item)
        requests = table.groups(key := listed(layout.round))
        first = first_rows(requests)
        self.labels = {"row" if k == shapes.ROW else k: table.texts(k)[first] for k in key}
        kept = np.ones(len(table), bool)
        if spec.none_rows or layout.none is not None:
            kept &= ~shapes.none_rows_of(table, layout, requests)
        if layout.available is not None:
            kept &= table.flags(layout.available)
        self.layout, self.requests, table = layout, requests[kept], table.take(kept)
        self.groups = Groups(self.requests, requests.max() + 1)
        self.names, self.records = _item_ids(table, layout.item, key), Records(table, layout, spec)
        self.records.note_new_items(agent)
        for found in disagreements(table, layout, spec):
            warn(f"{table.name}: {found.text} This file's values count")
        if (users := self.records.users) is not None:
            differs = pd.Series(users).groupby(self.requests).transform("first").to_numpy() != users
            if differs.any():
                problem = "it differs within one request; set data.request to tell them apart"
                table.fail(differs.argmax(), str(layout.user), problem)


def _read(
    source: Source, layout: Layout, spec: ModelSpec, fitted_item: str | None
) -> tuple[Table, Layout]:
    labels = [*spec.labels, *listed(fitted_item)]
    layout = replace(layout, categorical=labels, features=list(spec.dropped))
    if layout.none is True:  # A catalogue may have an item whose features are all zero.
        layout = replace(layout, none=None)
    table = layout.read(source, *shapes.wanted_columns(layout, spec.columns))
    guessed = False
    if layout.item is None:
        known = fitted_item is not None and fitted_item in table
        item = fitted_item if known else usual_id_column(table, listed(layout.round))
        layout = replace(layout, item=item)
        guessed = not known
    grouped = listed(layout.group) if spec.groups else []
    complete = all(name in table for name in [*spec.columns, *grouped])
    needs_items = "items" not in layout.inherited or not complete
    items = shapes.read_items(layout, spec.columns) if needs_items else None
    table, layout = shapes.lengthened(table, layout, spec.columns, items)
    shapes.refuse_missing(table, layout, spec.columns)
    if guessed and plain_words(layout.item) == "id" and not spec.item_effects:
        assert layout.item is not None
        pairs = table.groups([*listed(layout.round), layout.item])
        if pairs.max() + 1 < len(table):
            warn(
                f"{table.name}: {layout.item!r} repeats within a request, so it is no item id, "
                "and row numbers stand for the items. Set data.item, or data.request if it tells "
                "requests apart"
            )
            layout = replace(layout, item=None)
    return table, layout


def _item_ids(table: Table, item: str | None, keys: Sequence[str]) -> Array:
    if item is None:
        return np.array([f"row {number}" for number in table.rows], dtype=object)
    codes, texts = table.labels(item)
    ids = np.array(texts, dtype=object)[codes]
    repeats = pd.DataFrame({"r": table.groups(keys), "i": codes}).duplicated()
    if repeats.any():
        position = int(repeats.argmax())
        problem = (
            "is listed twice for one request; does data.request tell the requests apart, and "
            "data.item the items?"
        )
        table.fail(position, item, f"{ids[position]!r} {problem}")
    for total in pd.Series(texts, dtype=object).loc[lambda t: t.str.lower().str.fullmatch(TOTAL)]:
        problem = f"the item {total!r} looks like a total; if so, delete its rows"
        warn(f"{table.name}: {problem}")
    return ids
