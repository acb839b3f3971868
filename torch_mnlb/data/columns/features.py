"""A table's rows as features. They are made a block at a time, so memory follows the columns."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray

from torch_mnlb.data.columns.schema import Factor, Schema, add_levels, places_among
from torch_mnlb.data.tables import Codes, Table
from torch_mnlb.encoders import Projection, TextEncoder, embed

_SPARSE_FROM = 64

Matrix: TypeAlias = NDArray[np.float64] | scipy.sparse.csr_array


class Encoded:
    """The columns of `schema`, parsed. `extra` holds the `also` columns, as numbers.

    A level that the schema lacks is the average of those that it has, which is its prior mean.
    """

    def __init__(
        self, schema: Schema, table: Table, also: Sequence[str] = (), text_model: str | None = None
    ) -> None:
        self.schema = schema
        plain = [n for n in schema.columns if n not in schema.levels and n not in schema.widths]
        self.extra = table.numbers([*plain, *also])
        self.values: dict[str, NDArray[Any]] = {name: self.extra[name] for name in plain}
        for name in schema.columns:
            if name in schema.levels:
                self.values[name] = _level_codes(table, name, schema.levels[name])
            elif name in schema.texts:
                self.values[name] = _text_vectors(table, name, schema.texts[name], text_model)
            elif name in schema.widths:
                self.values[name] = table.vectors(name, schema.widths[name])
        self._places = {key: {v: n for n, v in enumerate(of)} for key, of in schema.levels.items()}

    def dense(self, rows: Codes) -> NDArray[np.float64]:
        """`[rows, d]`."""
        taken = {name: values[rows] for name, values in self.values.items()}
        matrix = np.empty((len(self.schema.features), len(rows)))
        for feature, factors in zip(matrix, self.schema.features, strict=True):
            feature[:] = self._feature(factors, taken)
        return np.ascontiguousarray(matrix.T)

    def matrix(self, rows: Codes) -> Matrix:
        """`dense`, or a sparse array where most features are indicators."""
        features = self.schema.features
        indicators = sum(any(name in self._places for name, _ in factors) for factors in features)
        if indicators < max(_SPARSE_FROM, 0.8 * len(features)):
            return self.dense(rows)
        taken = {name: values[rows] for name, values in self.values.items()}
        places = []
        entries = []
        for factors in features:
            feature = self._feature(factors, taken)
            places.append(np.flatnonzero(feature))
            entries.append(feature[places[-1]].astype(float))
        parts = np.concatenate(entries), np.concatenate(places), np.cumsum([0, *map(len, places)])
        return scipy.sparse.csc_array(parts, (len(rows), len(features))).tocsr()

    def _feature(
        self, factors: Sequence[Factor], taken: Mapping[str, NDArray[Any]]
    ) -> NDArray[Any]:
        parts = []
        for name, part in factors:
            values = taken[name]
            if name in self._places:
                unknown, values = values < 0, values == self._places[name][str(part)]
                values = values + unknown / len(self._places[name]) if unknown.any() else values
            elif part is not None:
                values = values[:, int(part)]
            parts.append(values)
        return functools.reduce(np.multiply, parts)


def _level_codes(table: Table, name: str, known: Sequence[str]) -> Codes:
    codes, texts = table.categories(name)
    places = places_among(known, texts)
    if -1 in places:
        add_levels(list(known), table, name, limit=np.inf)  # a misspelling is no new category
        new = [text for text, place in zip(texts, places, strict=True) if place < 0]
        warnings.warn(
            f"{table.name}: {name!r} has categories that the fitted log had not, {new[:5]}; they "
            "are scored from the prior, as the average of the known ones",
            stacklevel=2,
        )
    return np.array(places, dtype=np.intp)[codes]


def fit_text(table: Table, name: str, model: str, dim: int) -> dict[str, Any]:
    """What `Schema.texts` needs for this column: its first `dim` principal components."""
    vectors = embed(TextEncoder(model), table.labels(name)[1]).double()
    projection = Projection(vectors, max(min(dim, len(vectors) - 1), 1))
    mean, components = projection.mean.tolist(), projection.components.tolist()
    return {"model": model, "mean": mean, "components": components}


def _text_vectors(
    table: Table, name: str, stored: Mapping[str, Any], model: str | None
) -> NDArray[np.float64]:
    codes, texts = table.labels(name)
    vectors = embed(TextEncoder(model or stored["model"]), texts).to("cpu", torch.float64).numpy()
    return ((vectors - stored["mean"]) @ np.array(stored["components"]))[codes]
