"""Which columns of a log have empty cells, and what those are taken as."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from torch_mnlb.data.columns.schema import UNKNOWN, Factor, Schema
from torch_mnlb.data.tables import Table, Vector

_LISTS_AT_ONCE = 10_000


class MissingValues:
    """Adds up a log's pieces. `schema` says which of the `columns` hold no plain numbers."""

    def __init__(self, columns: Sequence[str], schema: Schema) -> None:
        self.columns, self.schema = columns, schema
        self.empty, self.rows, self.sums = Counter[str](), 0, dict[str, Vector]()

    def add(self, table: Table, reward: Sequence[str] = ()) -> None:
        """The `reward` is read too, since it may show the file's decimal mark."""
        widths, labels = self.schema.widths, {*self.schema.levels, *self.schema.texts}
        plain = [name for name in self.columns if name not in labels and name not in widths]
        numbers, self.name = table.numbers([*plain, *reward], plain), table.name
        self.rows += len(table)
        for name in self.columns:
            if name in labels:
                codes, texts = table.labels(name, blank=True)
                self.empty[name] += int((codes == texts.index("")).sum()) if "" in texts else 0
            elif name in plain:
                self._add(name, numbers[name])
            else:
                for rows in np.array_split(np.arange(len(table)), len(table) // _LISTS_AT_ONCE + 1):
                    self._add(name, table.take(rows).vectors(name, widths[name], True))

    def _add(self, name: str, values: Vector) -> None:
        self.empty[name] += int(np.isnan(values if values.ndim == 1 else values[:, 0]).sum())
        self.sums[name] = self.sums.get(name, 0) + np.nansum(values, 0)

    def means(self, strict: bool = True) -> dict[str, float | Sequence[float]]:
        """Unless it is `strict`, a column with no value at all is left out."""
        for name in (name for name, count in self.empty.items() if strict and count == self.rows):
            raise ValueError(f"{self.name}, column {name!r}: every cell is empty")
        known = {name: self.rows - self.empty[name] for name in self.sums}
        return {name: (of / known[name]).tolist() for name, of in self.sums.items() if known[name]}

    def indicators(self, among: Sequence[str], notes: list[str]) -> list[list[Factor]]:
        """A feature for each of these columns that has gaps, and a note that says so."""
        found = [name for name in among if self.empty[name]]
        notes += [
            f"{name!r} is unknown in {self.empty[name]:,} of {self.rows:,} rows. They count as its "
            f"mean, and '{name} (unknown)' is how they differ from that."
            for name in found
        ]
        return [[(name, UNKNOWN)] for name in found]
