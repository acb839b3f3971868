"""From a source and keys to choices, in one piece or, for a large folder, in several."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from torch_mnlb.data.columns import Layout, ModelSpec, listed, shapes
from torch_mnlb.data.columns.disagreements import disagreements
from torch_mnlb.data.columns.schema import factors_of
from torch_mnlb.data.logs.choices import Choices
from torch_mnlb.data.tables import Source, Table
from torch_mnlb.data.tables.columnar import Parts


class Pieces:
    """A log's `Choices`. In passes, each is read again whenever they are gone through."""

    def __init__(
        self, read: Callable[[], Iterator[Choices]], in_passes: bool, items: Table | None
    ) -> None:
        self.in_passes, self.items = in_passes, items
        self._read, self._kept = read, None if in_passes else list(read())

    def __iter__(self) -> Iterator[Choices]:
        return self._read() if self._kept is None else iter(self._kept)


@contextmanager
def opened(
    source: Source, layout: Layout, spec: ModelSpec | None = None, passes: bool = True
) -> Iterator[Pieces]:
    """The log, for the model `spec`, or for a new one with the features of `layout`."""
    if spec is None:
        named = [*listed(layout.features), *listed(layout.context)]
        columns = list(dict.fromkeys([*named, *(n.strip() for t in named for n in factors_of(t))]))
        has_base_rate = layout.outside_option is True and layout.intercept is not False
        none_rows = layout.outside_option == "auto" or has_base_rate
    else:
        columns, none_rows = spec.columns, spec.none_rows
        layout = replace(layout, categorical=spec.labels, features=[*spec.dropped])
    items = shapes.read_items(layout, columns)
    wanted, textual = shapes.wanted_columns(layout, [*columns, *listed(layout.features)])

    def choices(tables: Sequence[Table], or_none: bool = False) -> Iterator[Choices]:
        found = False
        for table in tables:
            long, keys = shapes.lengthened(table, layout, columns, items, or_none)
            needed = columns if spec else [n.strip() for t in named for n in factors_of(t, long)]
            shapes.refuse_missing(long, keys, needed)
            if len(long):
                found = True
                yield Choices.of(long, keys, none_rows or layout.none is not None)
        if not found:
            raise ValueError("the log has no items, or data.where keeps none of its rows")

    folder = None if isinstance(source, pd.DataFrame) else Path(source).expanduser()
    if passes and folder is not None and folder.is_dir():
        parts = Parts(folder, wanted, layout.decimal)
        if not parts.fits_in_memory:
            with parts.regrouped(listed(layout.round)) as tables:
                yield Pieces(lambda: choices(tables, or_none=True), True, items)  # type: ignore[arg-type]
            return
    table = layout.read(source, wanted, textual)
    yield Pieces(lambda: choices([table]), False, items)


def differences_from_the_items(pieces: Pieces, spec: ModelSpec) -> list[str]:
    """Notes on the columns in which the log's first piece and `data.items` disagree."""
    if pieces.items is None:
        return []
    first = next(iter(pieces))
    differing = disagreements(first.table, first.layout, spec)
    return [f"The log's {found.text} The log's values count." for found in differing]
