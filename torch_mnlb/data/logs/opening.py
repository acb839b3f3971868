"""From a source and keys to choices, in one piece or, for a large folder, in several.

This is the one step that decides what each row and column of a log means. The rules are in
`meanings.py` and `unnamed.py`.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torch_mnlb.data.columns import Layout, ModelSpec, listed, shapes
from torch_mnlb.data.columns.disagreements import disagreements
from torch_mnlb.data.columns.layout import user_columns
from torch_mnlb.data.columns.schema import factors_of
from torch_mnlb.data.logs import meanings, unnamed
from torch_mnlb.data.logs.choices import Choices, LogRows
from torch_mnlb.data.tables import Source, Table
from torch_mnlb.data.tables.columnar import Parts


class Pieces:
    """A log's `Choices`. In passes, each is read again whenever they are gone through.

    Attributes:
        layout, notes: the keys with those that the data have settled, and a word on each of these.
    """

    def __init__(
        self, layout: Layout, spec: ModelSpec | None, least_slots: int, whole_rankings: bool
    ) -> None:
        self._spec, self._least_slots, self._whole_rankings = spec, least_slots, whole_rankings
        self._named = [*listed(layout.features), *listed(layout.context)]
        if spec is None:
            factors = (name.strip() for term in self._named for name in factors_of(term))
            self._columns = list(dict.fromkeys([*self._named, *factors]))
            has_base_rate = layout.outside_option is True and layout.intercept is not False
            self._none_rows = layout.outside_option == "auto" or has_base_rate
        else:
            self._columns, self._none_rows = spec.columns, spec.none_rows
            numbers = spec.schema.columns if layout.none is True else []
            layout = replace(layout, categorical=spec.labels, features=[*spec.dropped, *numbers])
        self._none_rows = layout.none is not None or (self._none_rows and "none" not in layout.off)
        self.layout, self.items = layout, shapes.read_items(layout, self._columns)
        self._found, self._is_first = meanings.Findings(), True
        self.notes = self._found.notes

    def wanted(self) -> tuple[list[str], list[str]]:
        """The columns to read, and those that are text."""
        read = [*self._columns, *listed(self.layout.features), *shapes.AVAILABILITY]
        wanted, textual = shapes.wanted_columns(self.layout, read)
        return [*wanted, *unnamed.SLOTS, *meanings.IMPRESSIONS, *user_columns()], [
            *textual,
            *user_columns(),
        ]

    def read(self, tables: Iterable[Table], in_passes: bool) -> "Pieces":
        self.in_passes, self._tables = in_passes, tables
        self._kept = None if in_passes else list(self._choices())
        return self

    def __iter__(self) -> Iterator[Choices]:
        return self._choices() if self._kept is None else iter(self._kept)

    def _choices(self) -> Iterator[Choices]:
        is_empty = True
        for table in self._tables:
            given = self.layout, self._columns, self.items, self.in_passes, self._found
            long, keys = shapes.lengthened(table, *given)
            factors = [name.strip() for term in self._named for name in factors_of(term, long)]
            shapes.refuse_missing(long, keys, self._columns if self._spec else factors)
            if len(long):
                is_empty = False
                rows = self._understood(LogRows.of(long, keys), table)
                if keys.rank is not None and self._whole_rankings:
                    rows = rows.in_stages(self._none_rows)
                elif keys.rank is not None:
                    rows = rows.take(np.bincount(rows.rounds, rows.units)[rows.rounds] > 0)
                yield Choices.of(rows, self._none_rows)
        if is_empty:
            raise ValueError("the log has no items, or data.where keeps none of its rows")

    def _understood(self, rows: LogRows, as_read: Table) -> LogRows:
        """The first piece decides what the columns are, and any piece may raise a question."""
        found, layout = self._found, self.layout
        rows = meanings.duplicates(rows, found)
        if self._is_first:
            if not listed(layout.round) and len(rows.table) == rows.rounds.max() + 1:
                self.notes.append("With no data.round, each row is a round.")
            if rows.layout.rank is not None and self._whole_rankings:
                self.notes.append("Each place of a ranking counts as a round.")
            rows = unnamed.availability(
                rows, found, shapes.flag_stems(as_read, layout), self._columns
            )
            if self._spec is None and self._none_rows and layout.none is None:
                rows, self._none_rows = meanings.opt_out(rows, found)
            rows = unnamed.users(rows, found)
            placed = unnamed.slots(
                self._items_in(rows), found, self._least_slots, self._columns, self._spec is None
            )
            rows = rows._replace(layout=placed.layout)
        rows = meanings.quantities(meanings.weights(rows, found), found, self._none_rows)
        found.refuse_if_any(rows.table.name)
        self.layout, self._is_first = layout.changed(**found.settled), False
        return rows

    def _items_in(self, rows: LogRows) -> LogRows:
        """Without those for "none", and those that were unavailable, which have no slot."""
        table, layout = rows.table, rows.layout
        kept = table.flags(layout.available) if layout.available else np.ones(len(table), bool)
        if self._none_rows:
            kept = kept & ~shapes.none_rows_of(table, layout, rows.rounds)
        return rows if kept.all() or not kept.any() else rows.take(kept)


@contextmanager
def opened(
    source: Source,
    layout: Layout,
    spec: ModelSpec | None = None,
    passes: bool = True,
    least_slots: int = 1,
    whole_rankings: bool = True,
) -> Iterator[Pieces]:
    """The log, for the model `spec`, or for a new one with the features of `layout`.

    A column of slots is used if it has `least_slots` or more. That is 0 if the agent can use none.
    Without `whole_rankings`, only the first item of a ranking counts.
    """
    pieces = Pieces(layout, spec, least_slots, whole_rankings)
    wanted, textual = pieces.wanted()
    folder = None if isinstance(source, pd.DataFrame) else Path(source).expanduser()
    if passes and folder is not None and folder.is_dir():
        parts = Parts(folder, wanted, layout.decimal)
        if not parts.fits_in_memory:
            with parts.regrouped(listed(layout.round)) as tables:
                yield pieces.read(tables, in_passes=True)
            return
    yield pieces.read([layout.read(source, wanted, textual)], in_passes=False)


def notes_on(pieces: Pieces, spec: ModelSpec) -> list[str]:
    """On what the data have settled, and on where the log and `data.items` disagree."""
    if pieces.items is None:
        return [*pieces.notes]
    first = next(iter(pieces))
    differing = disagreements(first.table, first.layout, spec)
    return [
        *pieces.notes,
        *(f"The log's {found.text} The log's values count." for found in differing),
    ]
