"""What callers pass, as columns of values that JSON holds exactly."""

import json
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import chain
from typing import TypeAlias, cast

import numpy as np
import orjson
import pandas as pd
from torch import Tensor

from torch_mnlb._files import Section
from torch_mnlb.data.tables.cells import canonical_text, is_list, normalised, text_of
from torch_mnlb.data.tables.small import Columns

MAX_CANDIDATES = 10_000
Rows: TypeAlias = pd.DataFrame | Sequence[Mapping[str, object]] | Mapping[str, object]
_PLAIN = {str, int, float, bool, type(None)}


def columns_of(candidates: Rows) -> Columns:
    """With the caller's own cells."""
    if isinstance(candidates, pd.DataFrame | Mapping):
        given = {str(name): _listed(name, cells) for name, cells in candidates.items()}
        if len(given) < len(candidates.keys()):
            raise ValueError(f"the candidates name a column twice: {list(candidates.keys())}")
        if len({*map(len, given.values())}) > 1:
            sizes = {name: len(cells) for name, cells in given.items()}
            raise ValueError(f"the candidates' columns differ in length: {sizes}")
        return given
    if is_list(candidates) and all(issubclass(k, Mapping) for k in {*map(type, candidates)}):
        _check_count(len(candidates))
        return _transposed(cast("Sequence[Mapping[str, object]]", candidates))
    raise TypeError(
        "candidates must be a DataFrame, a list of dicts or a dict of columns, got "
        f"{str(candidates)[:60]}"
    )


def _transposed(rows: Sequence[Mapping[str, object]]) -> Columns:
    names = dict.fromkeys(chain.from_iterable(rows))
    return {str(name): [row.get(name) for row in rows] for name in names}


def plain_column(cells: list[object]) -> list[object]:
    return cells if {*map(type, cells)} <= _PLAIN else list(map(plain_cell, cells))


def plain_cell(cell: object) -> object:
    if isinstance(cell, np.ndarray | np.number | np.bool_ | Tensor):
        cell = cell.tolist()
    if type(cell) in _PLAIN:
        return cell
    if is_list(cell):
        return plain_column(list(cell))
    if isinstance(cell, Mapping):
        return {str(key): plain_cell(value) for key, value in cell.items()}
    if isinstance(cell, Decimal) and math.isfinite(cell):
        return int(cell) if cell == int(cell) else float(cell)
    return text_of(cell) or None


def id_text(cell: object) -> str:
    """The one spelling of an id, however the caller has typed it."""
    return canonical_text(text_of(cell if type(cell) is str else plain_cell(cell)))


def to_json(content: object) -> str:
    try:
        return orjson.dumps(content).decode()  # This takes a sixth of the time of `json`.
    except TypeError:  # A number beyond 64 bits, or half a character.
        return " " + json.dumps(content)


def from_json(text: str) -> Section:
    """A leading space marks what only `json` reads exactly."""
    content: Section = json.loads(text) if text.startswith(" ") else orjson.loads(text)
    return content


def stacked(parts: Sequence[tuple[Columns, Mapping[str, object], int]]) -> Columns:
    """Several offers' records, context and size as one table, by normalised name."""
    columns: Columns = {}
    by_title, done = Columns(), 0
    for records, context, size in parts:
        for name, cells in (records | {k: [value] * size for k, value in context.items()}).items():
            if len(cells) != size:
                raise ValueError(f"{name!r} has {len(cells)} cells for {size} items")
            column = by_title.get(name) or columns.setdefault(normalised(name), [])
            if len(column) < done:
                column += [None] * (done - len(column))
            column += cells
            by_title[name] = column
        done += size
    return {name: column + [None] * (done - len(column)) for name, column in columns.items()}


def _listed(name: object, cells: object) -> list[object]:
    is_array = isinstance(cells, pd.Series | pd.Index | np.ndarray | Tensor) and cells.ndim
    if not (is_array or isinstance(cells, list | tuple | range)):
        raise TypeError(f"the candidates' column {name!r} must be a list, got {str(cells)[:60]}")
    assert isinstance(cells, Sequence | pd.Series | pd.Index | np.ndarray | Tensor)
    _check_count(len(cells))
    return list(cells) if isinstance(cells, Sequence) else cells.tolist()


def _check_count(count: int) -> None:
    if count > MAX_CANDIDATES:
        raise ValueError(
            f"{count:,} candidates are above the limit of {MAX_CANDIDATES:,} a request, since all "
            "are stored; pass a shortlist"
        )
