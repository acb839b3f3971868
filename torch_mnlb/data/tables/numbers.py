"""Cells as numbers, with decimal commas, thousands marks, currencies and percentages."""

from collections.abc import Callable, Collection, Mapping
from decimal import Decimal
from numbers import Real
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_mnlb._constants import MAX_MAGNITUDE
from torch_mnlb.data.tables.cells import TEXT, UNKNOWN_NUMBERS, Cells, as_text, count

Fail = Callable[[int, str, str], NoReturn]
_UNIT = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺%]|USD|EUR|GBP|CHF|JPY|kr\.?|zł)"
_ASK = (
    "may have a decimal mark or a thousands mark; set data.decimal to the one that this file uses"
)


class NumberReader:
    """Reads columns together, since one may show the decimal mark of another.

    Args:
        written: the cells are as a person or a spreadsheet wrote them, and not typed values.
        point_is_doubtful: the file looks European, so `1.250` needs other evidence.
    """

    def __init__(
        self, fail: Fail, decimal: str | None, written: bool, point_is_doubtful: bool
    ) -> None:
        self.fail, self.decimal = fail, decimal
        self.written, self.point_is_doubtful = written, point_is_doubtful

    def read(
        self, columns: Mapping[str, Cells], may_be_unknown: Collection[str] = ()
    ) -> dict[str, NDArray[np.float64]]:
        texts, factors = {}, {}
        for name, cells in columns.items():
            texts[name], factors[name] = self._without_unit(name, _text_cells(cells))
        mark = self.decimal or self._decimal_mark(texts)
        numbers = {}
        for name, cells in columns.items():
            values = _parse(cells, texts[name], mark)
            self._check(name, cells, values, name in may_be_unknown)
            numbers[name] = values if factors[name] == 1 else values / factors[name]
        return numbers

    def _without_unit(self, name: str, texts: "pd.Series[str]") -> tuple["pd.Series[str]", int]:
        """The texts without their currency or percent sign, and what to divide them by."""
        if not len(texts) or not texts.str.contains(_UNIT).any():
            return texts, 1
        units = texts.str.extract(f"({_UNIT})", expand=False)
        first = units.dropna().iloc[0]
        bare = texts.str.replace(rf"^([+-]?){_UNIT} ?| ?{_UNIT}$", r"\1", regex=True)
        # A bare number among prices is a price, but among percentages it could be either.
        other = (units.fillna("" if first == "%" else first) != first) & (bare != "0")
        if other.any():
            problem = f"{texts[other].iloc[0]!r} is not in {first}, as others are"
            self.fail(other.idxmax(), name, problem)
        return bare, 100 if first == "%" else 1

    def _decimal_mark(self, texts: Mapping[str, "pd.Series[str]"]) -> str:
        sure: dict[str, tuple[int, str, str]] = {}
        unsure: dict[str, tuple[int, str, str]] = {}
        for name, cells in texts.items():
            for mark in ".," if len(cells) else "":
                marked = cells[cells.str.contains(mark, regex=False)]
                grouping = marked.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
                valid = marked.str.fullmatch(_number(mark))
                for found, hits in ((sure, marked[valid & ~grouping]), (unsure, marked[grouping])):
                    if len(hits):
                        found.setdefault(mark, (hits.index[0], name, hits.iloc[0]))
        if len(sure) == 2:
            (position, name, text), other = sure[","], sure["."][2]
            self.fail(position, name, f"{text!r} has a decimal comma, but {other!r} has a point")
        doubt = unsure.get(",") or (unsure.get(".") if self.point_is_doubtful else None)
        if doubt and not sure:
            self.fail(doubt[0], doubt[1], f"{doubt[2]!r} {_ASK}")
        return next(iter(sure), ".")

    def _check(
        self, name: str, cells: Cells, values: NDArray[np.float64], may_be_unknown: bool
    ) -> None:
        usable = np.abs(values) <= MAX_MAGNITUDE
        allowed = usable.copy()
        if may_be_unknown and not usable.all():
            allowed[~usable] = as_text(cells[~usable]).str.lower().isin(UNKNOWN_NUMBERS)
        if not allowed.all():
            position = int(allowed.argmin())
            text = as_text(cells.iloc[[position]]).iloc[0]
            if not text:
                self.fail(position, name, "the cell is empty")
            if np.isfinite(values[position]):
                self.fail(position, name, f"{text} is beyond ±{MAX_MAGNITUDE:g}; rescale it")
            hint = "" if usable.any() else "; list a column of categories in data.categorical"
            self.fail(position, name, f"{text!r} is not a number{hint}")
        if self.written and self.decimal != "." and _looks_grouped(values[:10_000]):
            position = int((values % 1 > 0).argmax())
            problem = f"'{values[position]:.3f}', beside far larger whole numbers, {_ASK}"
            self.fail(position, name, problem)


def _looks_grouped(values: NDArray[np.float64]) -> bool:
    """Whether these are such as 816 and 1.299, where the point must have marked thousands."""
    sizes = np.abs(values[np.abs(values) > 0])
    whole, pointed = sizes[sizes % 1 == 0], sizes[sizes % 1 != 0]
    if not len(whole) or not len(pointed) or sizes.max() >= 1000 or pointed.min() < 1:
        return False
    thousandths = np.round(pointed * 1000, 6)
    three_decimals = not (thousandths % 1).any() and (thousandths % 10).any()
    return bool(three_decimals and np.median(whole) > 10 * np.median(pointed))


def _parse(cells: Cells, texts: "pd.Series[str]", mark: str) -> NDArray[np.float64]:
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(np.float64, na_value=np.nan)
    valid, other = texts.str.fullmatch(_number(mark)), "." if mark == "," else ","
    if not valid.all() and not texts.str.contains(mark, regex=False).any():
        # A column such as 3.2 and 4.5 settles its own mark, whatever the others use.
        own = texts.str.fullmatch(_number(other))
        valid, mark, other = (own, other, mark) if own.all() else (valid, mark, other)
    plain = texts[valid].str.replace(f"[{other} ']", "", regex=True)
    plain = plain.str.replace(mark, ".", regex=False)
    values = np.full(len(cells), np.nan)
    values[plain.index] = plain.astype("float64[pyarrow]").to_numpy(np.float64)
    if not len(plain):  # A column of yes and no is a feature too.
        values[texts.index] = np.array([count(text) for text in texts], dtype=float)
    typed = cells.drop(texts.index)
    values[typed.index] = list(map(_as_float, typed))
    return values


def _as_float(cell: object) -> float:
    try:
        return float(cell) if isinstance(cell, Real | np.bool_ | Decimal) else np.nan
    except OverflowError:
        return np.inf


def _number(mark: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{'.' if mark == ',' else ','} ']\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"


def _text_cells(cells: Cells) -> "pd.Series[str]":
    """The cells that hold text, without typographic spaces and minus signs."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells.iloc[:0].astype(TEXT)
    if not isinstance(cells.dtype, pd.StringDtype):
        cells = cells[np.array([isinstance(cell, str) for cell in cells], dtype=bool)]
    texts = cells.dropna().astype(TEXT).str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
    texts = texts.str.replace("\u2212", "-").str.strip()
    return texts[~texts.str.lower().isin(UNKNOWN_NUMBERS)]
