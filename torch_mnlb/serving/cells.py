"""What callers pass, as columns of values that JSON holds exactly."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import chain
from typing import TypeAlias

import numpy as np
import pandas as pd
from torch import Tensor

from torch_mnlb.data.tables.cells import is_list, text_of
from torch_mnlb.data.tables.small import Columns

MAX_CANDIDATES = 10_000
Rows: TypeAlias = pd.DataFrame | Sequence[Mapping[str, object]] | Mapping[str, object]
_PLAIN = {str, int, float, bool, type(None)}


def columns_of(candidates: Rows) -> Columns:
    if isinstance(candidates, pd.DataFrame | Mapping):
        given = {str(name): _listed(name, cells) for name, cells in candidates.items()}
        if len(given) < len(candidates.keys()):
            raise ValueError(f"the candidates name a column twice: {list(candidates.keys())}")
        if len({*map(len, given.values())}) > 1:
            sizes = {name: len(cells) for name, cells in given.items()}
            raise ValueError(f"the candidates' columns differ in length: {sizes}")
    elif is_list(candidates) and all(issubclass(k, Mapping) for k in {*map(type, candidates)}):
        _check_count(len(candidates))
        given = _transposed(candidates)
    else:
        raise TypeError(
            "candidates must be a DataFrame, a list of dicts or a dict of columns, got "
            f"{str(candidates)[:60]}"
        )
    return {name: plain_column(cells) for name, cells in given.items()}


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
