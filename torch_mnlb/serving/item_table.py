"""The columns that a store knows of each item, which fill in what candidates lack."""

import functools
import json
from collections.abc import Iterable
from dataclasses import replace

from torch_mnlb.data.columns import Layout, ModelSpec, shapes
from torch_mnlb.data.columns.embeddings import cells_of
from torch_mnlb.data.columns.layout import ALTERNATIVE
from torch_mnlb.data.tables.small import Columns, SmallTable
from torch_mnlb.serving.cells import id_text, plain_column

_MOST_INHERITED_CELLS = 100_000  # The fit's table is part of the agent's file.


def read_items(layout: Layout, spec: ModelSpec) -> str | None:
    """What the model reads from `layout.items`, as JSON, so that workers need no file."""
    reader = replace(layout, categorical=spec.labels)
    if (table := shapes.read_items(reader, spec.columns)) is None:
        return None
    item = layout.item or ALTERNATIVE
    table.join(table, item)  # The join refuses an id that is listed twice.
    named = item, *spec.columns, layout.reward, layout.score, layout.group, layout.available
    names = [name for name in dict.fromkeys(named) if name is not None and name in table]
    size = len(table) * (len(names) + sum(spec.schema.widths.values()))
    if "items" in layout.inherited and size > _MOST_INHERITED_CELLS:
        return None
    others = {item, layout.group, layout.available, *spec.labels, *spec.schema.widths}
    numbers = table.numbers([name for name in names if name not in others], names)
    cells = {name: numbers.get(name, table.column(name)).tolist() for name in names}
    if layout.available in cells:
        cells[layout.available] = table.flags(layout.available).tolist()
    for name in (name for name in names if spec.schema.texts.get(name, {}).get("is_image")):
        codes, paths = cells_of(table, name, are_paths=True)
        cells[name] = [paths[code] for code in codes]
    return json.dumps({name: plain_column(column) for name, column in cells.items()})


def merged(tables: Iterable[str | None]) -> str:
    """Of tables whose first column is the id. A later one's cells replace an earlier one's."""
    rows, titles, item = dict[str, dict[str, object]](), dict[str, None](), ""
    for text in filter(None, tables):
        (item, ids), *others = json.loads(text).items()
        titles |= dict.fromkeys(title for title, _ in others)
        for place, name in enumerate(map(id_text, ids)):
            rows.setdefault(name, {}).update((title, cells[place]) for title, cells in others)
    return json.dumps(
        {item: list(rows)} | {k: [row.get(k) for row in rows.values()] for k in titles}
    )


class ItemTable:
    """The table of the agent's `fit`, with the `updates` since. Each is JSON, or `None`."""

    def __init__(self, fit: str | None, updates: str | None) -> None:
        self.fit, self.updates = fit, updates

    def __bool__(self) -> bool:
        return bool(self.fit or self.updates)

    @functools.cached_property
    def content(self) -> tuple[Columns, dict[str, int]]:
        """The columns, and the row of each id."""
        (_, ids), *others = json.loads(merged([self.fit, self.updates])).items()
        return dict(others), {name: row for row, name in enumerate(ids)}

    def joined(self, table: SmallTable, layout: Layout) -> Columns:
        """The columns that `table` lacks."""
        (cells, row_of), item = self.content, layout.item or ALTERNATIVE
        lacking = [title for title in cells if title not in table]
        # Candidates with other columns have lost their price, and the fit's old one would hide it.
        is_old = "items" in layout.inherited and self.updates is None
        if is_old and len(lacking) < len(cells) and layout.reward in lacking:
            lacking.remove(str(layout.reward))
        rows = []
        for position, name in enumerate(map(id_text, table.own_cells(item)) if lacking else ()):
            if (row := row_of.get(name)) is None:
                table.fail(position, item, f"{name!r} is not in the item table; pass its columns")
            rows.append(row)
        return {title: [cells[title][row] for row in rows] for title in lacking}
