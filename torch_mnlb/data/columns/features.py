"""A table's rows as features. They are made a block at a time, so memory follows the columns."""

import functools
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from torch_mnlb._host import warn
from torch_mnlb.data.columns.embeddings import embedded, vectors_column
from torch_mnlb.data.columns.layout import Layout
from torch_mnlb.data.columns.schema import UNKNOWN, Factor, Schema, add_levels
from torch_mnlb.data.tables import Codes, Flags, Table

_SPARSE_FROM = 64

_Column: TypeAlias = NDArray[np.number | np.bool_]  # Numbers, vectors, codes of levels, or flags.
Matrix: TypeAlias = NDArray[np.float64] | scipy.sparse.csr_array


class Encoded:
    """The columns of `schema`, parsed. `numbers` has the `reward` and the `score` too.

    An empty cell is its column's mean, and `unknown` marks it. A level that the schema lacks is the
    average of those that it has, which is its prior mean.
    """

    def __init__(
        self,
        schema: Schema,
        table: Table,
        layout: Layout,
        reward: str | None = None,
        score: str | None = None,
    ) -> None:
        self.schema, self.unknown, self._with_others = schema, dict[str, Flags](), set[str]()
        plain = [n for n in schema.columns if n not in schema.levels and n not in schema.widths]
        named = dict.fromkeys(name for name in (*plain, reward, score) if name is not None)
        numbers = table.numbers(list(named), schema.means.keys() - {reward})
        self.numbers = {name: self._filled(name, values) for name, values in numbers.items()}
        self.values = {name: self._parsed(table, name, layout) for name in schema.columns}
        for name in self.unknown.keys() - schema.with_indicators.keys():
            problem = f"{name!r} has empty cells, which the agent has not learned to tell apart"
            warn(f"{table.name}: {problem}; they count as its mean")

    def _parsed(self, table: Table, name: str, layout: Layout) -> _Column:
        schema = self.schema
        if name in schema.levels:
            return self._level_codes(table, name)
        if name in schema.texts:
            if table.has_own(known := vectors_column(name, schema.texts[name])):
                return self._filled(name, table.vectors(known, schema.widths[name], True))
            return self._filled(name, embedded(table, name, schema.texts[name], layout))
        if name in schema.widths:
            vectors = table.vectors(name, schema.widths[name], name in schema.means)
            return self._filled(name, vectors)
        return self.numbers[name]

    def _filled(self, name: str, values: NDArray[np.float64]) -> NDArray[np.float64]:
        if not (empty := np.isnan(values)).any():
            return values
        self.unknown[name] = empty if empty.ndim == 1 else empty[:, 0]
        return np.where(empty, self.schema.means.get(name, 0.0), values)

    def _level_codes(self, table: Table, name: str) -> Codes:
        codes, texts = table.categories(name, blank=True)
        places = list(map(self.schema.places[name].of, texts))
        if -1 in places:
            self._with_others.add(name)
        if "" in texts:
            self.unknown[name] = codes == texts.index("")
        if new := [text for text, place in zip(texts, places, strict=True) if text and place < 0]:
            # A misspelling is no new category.
            add_levels(list(self.schema.levels[name]), table, name, limit=np.inf)
            warn(
                f"{table.name}: {name!r} has categories that the fitted log had not, {new[:5]}; "
                "they are scored from the prior, as the average of the known ones"
            )
        return np.array(places, dtype=np.intp)[codes]

    def dense(self, rows: Codes) -> NDArray[np.float64]:
        """`[rows, d]`."""
        taken = {name: values[rows] for name, values in self.values.items()}
        matrix = np.empty((len(self.schema.features), len(rows)))
        for feature, factors in zip(matrix, self.schema.features, strict=True):
            feature[:] = self._feature(factors, taken, rows)
        return np.ascontiguousarray(matrix.T)

    def matrix(self, rows: Codes) -> Matrix:
        """`dense`, or a sparse array where most features are indicators."""
        features = self.schema.features
        indicators = sum(any(isinstance(part, str) for _, part in of) for of in features)
        if indicators < max(_SPARSE_FROM, 0.8 * len(features)):
            return self.dense(rows)
        taken = {name: values[rows] for name, values in self.values.items()}
        places = []
        entries = []
        for factors in features:
            feature = self._feature(factors, taken, rows)
            places.append(np.flatnonzero(feature))
            entries.append(feature[places[-1]].astype(float))
        parts = np.concatenate(entries), np.concatenate(places), np.cumsum([0, *map(len, places)])
        return scipy.sparse.csc_array(parts, (len(rows), len(features))).tocsr()

    def _feature(
        self, factors: Sequence[Factor], taken: Mapping[str, _Column], rows: Codes
    ) -> NDArray[np.generic]:
        parts = []
        for name, part in factors:
            values = taken[name]
            if part == UNKNOWN:
                values = self.unknown[name][rows] if name in self.unknown else np.zeros(len(rows))
            elif isinstance(part, str):
                places = self.schema.places[name].exact
                values = values == places[part]
                if name in self._with_others:
                    values = values + (taken[name] < 0) / len(places)
            elif part is not None:
                values = values[:, int(part)]
            parts.append(values)
        return functools.reduce(np.multiply, parts)
