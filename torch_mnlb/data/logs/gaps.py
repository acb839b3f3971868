"""Which columns of a log have empty cells, and what those are taken as."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from torch_mnlb.data.columns.schema import UNKNOWN, Factor, Schema
from torch_mnlb.data.tables import Table, Vector


class Gaps:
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
                continue
            values = numbers[name] if name in plain else table.vectors(name, widths[name], True)
            self.empty[name] += int(np.isnan(values if name in plain else values[:, 0]).sum())
            self.sums[name] = self.sums.get(name, 0) + np.nansum(values, 0)

    def means(self) -> dict[str, float | Sequence[float]]:
        for name in (name for name, count in self.empty.items() if count == self.rows):
            raise ValueError(f"{self.name}, column {name!r}: every cell is empty")
        return {k: (of / (self.rows - self.empty[k])).tolist() for k, of in self.sums.items()}

    def indicators(self, among: Sequence[str], notes: list[str]) -> list[list[Factor]]:
        """A feature for each of these columns that has gaps, and a note that says so."""
        found = [name for name in among if self.empty[name]]
        notes += [
            f"{name!r} is unknown in {self.empty[name]:,} of {self.rows:,} rows. They count as its "
            f"mean, and '{name} (unknown)' is how they differ from that."
            for name in found
        ]
        return [[(name, UNKNOWN)] for name in found]
