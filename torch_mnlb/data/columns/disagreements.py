"""Columns that both a table and its item table have, with different values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_mnlb.data.columns.layout import Layout, listed
from torch_mnlb.data.columns.spec import ModelSpec
from torch_mnlb.data.tables import Array, Table
from torch_mnlb.data.tables.cells import canonical, text_of


class Disagreement(NamedTuple):
    """`usual` is the item table's column, with each item's median among the other's rows."""

    column: str
    text: str
    usual: Array


def disagreements(table: Table, layout: Layout, spec: ModelSpec) -> Iterator[Disagreement]:
    if table.joined is None or layout.item is None or not len(table):
        return
    items, places = table.joined
    read = dict.fromkeys([*spec.columns, *listed(layout.reward), *spec.keyed_columns(layout)])
    for name in read:
        if name == layout.item or not (table.has_own(name) and name in items):
            continue
        is_number = name not in {*spec.labels, *spec.schema.widths, layout.group, layout.user}
        own, theirs = (_comparable(part, name, is_number) for part in (table, items))
        if is_number:
            differs = ~np.isclose(own, theirs[places], rtol=1e-6, equal_nan=True)
        else:
            differs = own != theirs[places]
        if differs.any():
            row = differs.argmax()
            example = f"{table.texts(layout.item)[row]!r} has {text_of(own[row]):.40}"
            text = (
                f"{name!r} differs from {items.name} for {len(np.unique(places[differs]))} "
                f"item(s): in row {table.rows[row]}, {example}, against "
                f"{text_of(theirs[places[row]]):.40} there."
            )
            ranked = pd.Series(own).sort_values(kind="stable").index.to_numpy()
            middle = _middle_rows(ranked, places)
            usual = theirs.copy()
            usual[places[middle]] = own[middle]
            yield Disagreement(name, text, usual)


def _comparable(table: Table, name: str, is_number: bool) -> Array:
    if is_number:
        return table.numbers([name], [name])[name]
    cells = table.column(name).map(lambda c: text_of(c.tolist() if hasattr(c, "tolist") else c))
    return canonical(cells).to_numpy(object)


def _middle_rows(ranked: Array, places: Array) -> Array:
    by_item, sizes = ranked[places[ranked].argsort(kind="stable")], np.bincount(places)
    return by_item[(sizes.cumsum() - sizes + (sizes - 1) // 2)[sizes > 0]]
