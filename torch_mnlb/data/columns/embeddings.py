"""Columns of text, as the first principal components of a pretrained model's vectors."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._host import Lock
from torch_mnlb.data.tables import Table, Vector
from torch_mnlb.encoders import Projection, TextEncoder, embed
from torch_mnlb.encoders.inputs import evaluating

_MOST_REMEMBERED, _MOST_IN_A_REQUEST = 100_000, 256


class _Embedder:
    """Keeps the model, and the vectors of recent cells, since requests repeat their items."""

    def __init__(self, model: str) -> None:
        self.encoder, self.known, self.lock = TextEncoder(model), dict[str, Tensor](), Lock()

    def __call__(self, cells: Sequence[str]) -> Tensor:
        with self.lock.held:
            if len(self.known) > _MOST_REMEMBERED:
                self.known.clear()
            if new := [cell for cell in cells if cell not in self.known]:
                self.known.update(zip(new, self._computed(new).cpu(), strict=True))
            return torch.stack([self.known[cell] for cell in cells]).double()

    def _computed(self, cells: list[str]) -> Tensor:
        if len(cells) > _MOST_IN_A_REQUEST:  # a catalogue is worth keeping on disk
            return embed(self.encoder, cells)
        with evaluating(self.encoder):
            return self.encoder(cells)


_embedder = functools.lru_cache(4)(_Embedder)


def load_models(stored: Mapping[str, Mapping[str, Any]], model: str | None) -> None:
    """Ahead of any table, so that a model that will not load is not taken for a bad cell."""
    for column in stored.values():
        _embedder(str(model or column["model"]))


def fit_embedding(table: Table, name: str, model: str, dim: int) -> dict[str, Any]:
    """What `Schema.texts` needs for this column."""
    if not (cells := list(filter(None, table.labels(name, blank=True)[1]))):
        table.fail(0, name, "the cell is empty, as are all others")
    vectors = _embedder(model)(cells)
    projection = Projection(vectors, max(min(dim, len(vectors) - 1), 1))
    mean, components = projection.mean.tolist(), projection.components.tolist()
    return {"model": model, "mean": mean, "components": components}


def embedded(table: Table, name: str, stored: Mapping[str, Any], model: str | None) -> Vector:
    """`[rows, width]`, with NaN for an empty cell."""
    (codes, cells), components = table.labels(name, blank=True), np.array(stored["components"])
    vectors = np.full((len(cells), components.shape[1]), np.nan)
    if filled := [code for code, cell in enumerate(cells) if cell]:
        whole = _embedder(str(model or stored["model"]))([cells[code] for code in filled])
        vectors[filled] = (whole.numpy() - stored["mean"]) @ components
    return vectors[codes]
