"""Columns of texts or image paths, as the principal components of a pretrained model's vectors."""

import functools
import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._host import Lock
from torch_mnlb.data.columns.layout import Layout, listed
from torch_mnlb.data.columns.schema import Embedding
from torch_mnlb.data.tables import Codes, Table, Vector
from torch_mnlb.encoders import ImageEncoder, Projection, TextEncoder, embed
from torch_mnlb.encoders.cache import computed
from torch_mnlb.encoders.images import DEFAULT_IMAGE_MODEL
from torch_mnlb.encoders.text import TextSettings

_TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_MOST_REMEMBERED, _MOST_IN_A_REQUEST = 100_000, 256


class _Embedder:
    """Keeps the model, and the vectors of recent cells, since requests repeat their items."""

    def __init__(self, encoder: TextEncoder | ImageEncoder) -> None:
        self.encoder, self.known, self.lock = encoder, dict[object, Tensor](), Lock()

    @functools.cached_property
    def fingerprint(self) -> tuple[str, list[float]]:
        return self.encoder.fingerprint()

    def __call__(self, cells: Sequence[str]) -> Tensor:
        of_files = isinstance(self.encoder, ImageEncoder)
        keys = [(cell, Path(cell).stat().st_mtime_ns) if of_files else cell for cell in cells]
        with self.lock.held:
            if len(self.known) > _MOST_REMEMBERED:
                self.known.clear()
            if new := {k: cell for k, cell in zip(keys, cells, strict=True) if k not in self.known}:
                self.known.update(zip(new, self._computed([*new.values()]).cpu(), strict=True))
            return torch.stack([self.known[key] for key in keys]).double()

    def _computed(self, cells: list[str]) -> Tensor:
        if len(cells) > _MOST_IN_A_REQUEST:  # A catalogue is worth keeping on disk.
            return embed(self.encoder, cells)
        return computed(self.encoder, cells, 32, progress=False)


@functools.lru_cache(4)
def _loaded(
    model: str, is_image: bool, settings: tuple[tuple[str, object], ...], changed: object
) -> _Embedder:
    """A folder is loaded again once it has `changed`."""
    keywords = cast(TextSettings, dict(settings))
    return _Embedder(ImageEncoder(model) if is_image else TextEncoder(model, **keywords))


def embedder_of(stored: Embedding, layout: Layout) -> _Embedder:
    """The layout may say where the model is now."""
    is_image = stored["is_image"]
    model = (layout.image_model if is_image else layout.text_model) or stored["model"]
    files = Path(model).glob("*") if Path(model).is_dir() else ()
    changed = max((file.stat().st_mtime_ns for file in files), default=None)
    embedder = _loaded(str(model), is_image, tuple(stored["settings"].items()), changed)
    if "weights" in stored:
        weights, probe = embedder.fingerprint
        if weights != stored["weights"] or not np.allclose(probe, stored["probe"], 1e-3, 1e-3):
            raise ValueError(
                f"the model {model} has changed since the agent was fitted on it; fit again, or "
                f"set data.{'image' if is_image else 'text'}_model to a folder with the earlier one"
            )
    return embedder


def fit_embedding(table: Table, name: str, layout: Layout) -> Embedding:
    """What `Schema.texts` needs for this column."""
    if is_image := name in listed(layout.image):
        model = layout.image_model or DEFAULT_IMAGE_MODEL
        dim = checks.integer("data.image_dim", layout.image_dim)
    else:
        model = layout.text_model or _TEXT_MODEL
        dim = checks.integer("data.text_dim", layout.text_dim)
    stored: Embedding = {
        "model": str(model),
        "is_image": is_image,
        "settings": {} if is_image else {"prefix": layout.text_prefix or ""},
    }
    if not (cells := list(filter(None, cells_of(table, name, is_image)[1]))):
        table.fail(0, name, "the cell is empty, as are all others")
    vectors = (embedder := embedder_of(stored, layout))(cells)
    projection = Projection(vectors, max(min(dim, len(vectors) - 1), 1))
    settings = embedder.encoder.settings() if isinstance(embedder.encoder, TextEncoder) else {}
    mean, components = projection.mean.tolist(), projection.components.tolist()
    stored["weights"], stored["probe"] = embedder.fingerprint
    return stored | {"settings": settings, "mean": mean, "components": components}


def embedded(table: Table, name: str, stored: Embedding, layout: Layout) -> Vector:
    """`[rows, width]`, with NaN for an empty cell."""
    codes, cells = cells_of(table, name, stored["is_image"])
    components = np.array(stored["components"])
    vectors = np.full((len(cells), components.shape[1]), np.nan)
    if filled := [code for code, cell in enumerate(cells) if cell]:
        whole = embedder_of(stored, layout)([cells[code] for code in filled])
        vectors[filled] = (whole.numpy() - stored["mean"]) @ components
    return vectors[codes]


def vectors_column(name: str, stored: Embedding) -> str:
    """The title under which a table may bring what `embedded` gives, for this very projection."""
    return f"{name} (vectors {stored['mean'][0]!r} {stored['components'][0][0]!r})"


def cells_of(table: Table, name: str, are_paths: bool) -> tuple[Codes, list[str]]:
    """`Table.labels`. A relative path starts beside the file that has it, or else from here."""
    codes, cells = table.labels(name, blank=True)
    if not are_paths:
        return codes, cells
    source = table.joined[0] if table.joined and not table.has_own(name) else table
    folders, paths = (Path(source.name).parent, Path()), []
    for code, cell in enumerate(cells):
        if cell and not (found := _file_named(cell, folders)):
            table.fail((codes == code).argmax(), name, f"there is no file {cell!r}")
        paths.append(cell and found)
    return codes, paths


def _file_named(cell: str, folders: Sequence[Path]) -> str:
    """Its absolute path, or "". macOS may split accents off, and Windows writes backslashes."""
    portable = (unicodedata.normalize(form, cell.replace("\\", "/")) for form in ("NFC", "NFD"))
    paths = (folder / os.path.expanduser(name) for name in (cell, *portable) for folder in folders)
    return next((str(path.absolute()) for path in paths if path.is_file()), "")
