"""A user's table, whose cells become numbers, flags and text, or an error that says where."""

import copy
import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_mnlb import _checks as checks

MAX_ROWS = 10_000_000
_FLAGS = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y", "t"), True) | dict.fromkeys(
    ("0", "0.0", "0,0", "false", "no", "n", "f"), False
)


def normalised(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


class Table:
    """Columns are found whatever their case and spacing. Rows keep their number in the file."""

    def __init__(
        self,
        frame: pd.DataFrame,
        name: str,
        first_row: int,
        decimal: str | None = None,
        point_is_doubtful: bool = False,
    ) -> None:
        checks.one_of("data.decimal", decimal, (None, ".", ","))
        if len(frame) > MAX_ROWS:
            raise ValueError(f"{name} has more than the limit of {MAX_ROWS:,} rows; split it")
        self.name, self.decimal, self.point_is_doubtful = name, decimal, point_is_doubtful
        self.frame = frame.set_axis(pd.RangeIndex(first_row, first_row + len(frame)))
        blank = self.frame
        for position in range(frame.shape[1]):
            blank = blank[_is_blank(blank.iloc[:, position])]
        if len(blank) == len(frame):
            raise ValueError(f"{name} has no rows of data")
        if len(blank):
            self.frame = self.frame.drop(blank.index)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return normalised(name) in map(normalised, self.frame.columns)

    def column(self, name: str) -> "pd.Series[Any]":
        titles = [str(title) for title in self.frame.columns]
        keys = [normalised(title) for title in titles]
        places = [place for place, key in enumerate(keys) if key == normalised(name)]
        if len(places) > 1:
            clash = " and ".join(f"{titles[place]!r} (column {place + 1})" for place in places)
            raise ValueError(f"{self.name}: column {name!r} is ambiguous between {clash}")
        if not places:
            near = difflib.get_close_matches(normalised(name), keys, n=3, cutoff=0.5)
            listed = ", ".join(
                repr(titles[keys.index(key)].strip()[:40]) for key in near or keys[:20]
            )
            hint = "the nearest names are" if near else "it has"
            raise ValueError(f"{self.name}: no column {name!r}; {hint} {listed}")
        return self.frame.iloc[:, places[0]]

    def fail(self, position: int | np.integer[Any], column: str, problem: str) -> NoReturn:
        raise ValueError(f"{self.name}, row {self.row(position)}, column {column!r}: {problem}")

    def row(self, position: int | np.integer[Any]) -> int:
        return int(self.frame.index[int(position)])

    def keep(self, rows: NDArray[np.bool_]) -> "Table":
        kept = copy.copy(self)
        kept.frame = self.frame if rows.all() else self.frame[rows]
        return kept

    def where(self, conditions: Mapping[str, Any] | None) -> "Table":
        """The rows whose cells equal the given value, or one of a list."""
        table = self
        for name, wanted in (conditions or {}).items():
            values = wanted if isinstance(wanted, list | tuple) else [wanted]
            cells = _as_text(table.column(name))
            amounts = [value for value in values if isinstance(value, Real)]
            matches = cells.isin(map(str, values)) | pd.to_numeric(cells, errors="coerce").isin(
                amounts
            )
            if not matches.any():
                raise ValueError(f"{self.name}: no row has {wanted!r} in column {name!r}")
            table = table.keep(matches.to_numpy())
        return table

    def labels(self, name: str) -> tuple[NDArray[np.intp], list[str]]:
        """A code for each row, and the texts that the codes stand for, in order of appearance."""
        codes, distinct = pd.factorize(self.column(name), use_na_sentinel=False)
        merged, texts = pd.factorize(_as_text(pd.Series(distinct)))
        codes, names = merged[codes], texts.tolist()
        if "" in names:
            self.fail((codes == names.index("")).argmax(), name, "the cell is empty")
        return codes, names

    def categories(self, name: str) -> tuple[NDArray[np.intp], list[str]]:
        """`labels`, among which texts that look the same are the same."""
        codes, texts = self.labels(name)
        composed = [unicodedata.normalize("NFC", text).replace("\u00a0", " ") for text in texts]
        merged, names = pd.factorize(pd.Series(composed, dtype="str"))
        return merged[codes], names.tolist()

    def texts(self, name: str) -> NDArray[Any]:
        codes, texts = self.labels(name)
        return np.array(texts, dtype=object)[codes]

    def groups(self, names: Sequence[str]) -> NDArray[np.intp]:
        """A code for each row's combination of `names`, in order of appearance."""
        combined = np.zeros(len(self), dtype=np.intp)
        for name in names:
            codes, texts = self.labels(name)
            combined = pd.factorize(combined * len(texts) + codes)[0]
        return combined

    def flags(self, name: str) -> NDArray[np.bool_]:
        codes, texts = self.labels(name)
        for code, text in enumerate(texts):
            if _flag(text) is None:
                self.fail(
                    (codes == code).argmax(), name, f"{text!r} is not 1/0, true/false or yes/no"
                )
        return np.array([_flag(text) for text in texts], dtype=bool)[codes]

    def numbers(self, names: Sequence[str]) -> dict[str, NDArray[np.float64]]:
        """Read together, since one column may show the decimal mark of another."""
        columns = {name: self.column(name) for name in names}
        written = {name: _written(cells) for name, cells in columns.items()}
        mark = self.decimal or self._decimal_mark(written)
        return {name: self._parse(name, columns[name], written[name], mark) for name in columns}

    def _decimal_mark(self, written: Mapping[str, "pd.Series[str]"]) -> str:
        sure: dict[str, tuple[int, str, str]] = {}
        unsure: dict[str, tuple[int, str, str]] = {}
        for name, cells in written.items():
            for mark, other in (".,", ",."):
                marked = cells[cells.str.contains(mark, regex=False)]
                grouping = marked.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
                valid = marked.str.fullmatch(_number(mark, other))
                for found, hits in ((sure, marked[valid & ~grouping]), (unsure, marked[grouping])):
                    if len(hits) and mark not in found:
                        found[mark] = (
                            self.frame.index.searchsorted(hits.index[0]),
                            name,
                            hits.iloc[0],
                        )
        if len(sure) == 2:
            (position, name, text), other_text = sure[","], sure["."][2]
            self.fail(
                position, name, f"{text!r} has a decimal comma, but {other_text!r} has a point"
            )
        doubt = unsure.get(",") or (unsure.get(".") if self.point_is_doubtful else None)
        if doubt and not sure:
            problem = "may have a decimal mark or a thousands mark; set data.decimal"
            self.fail(doubt[0], doubt[1], f"{doubt[2]!r} {problem} to the one that this file uses")
        return next(iter(sure), ".")

    def _parse(
        self, name: str, cells: "pd.Series[Any]", written: "pd.Series[str]", mark: str
    ) -> NDArray[np.float64]:
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(np.float64, na_value=np.nan)
        else:
            other = "." if mark == "," else ","
            plain = written[written.str.fullmatch(_number(mark, other))]
            plain = plain.str.replace(f"[{other} ']", "", regex=True).str.replace(mark, ".")
            parsed = plain.astype("float64[pyarrow]").astype(float).reindex(cells.index)
            if len(plain) == 0:  # a column of yes and no is a feature too
                parsed = written.map(_flag).astype(float).reindex(cells.index)
            if len(written) < len(cells):
                typed = cells.drop(written.index).map(
                    lambda x: x if isinstance(x, Real | np.bool_ | Decimal) else None
                )
                parsed = parsed.fillna(typed.astype(float))
            values = parsed.to_numpy(np.float64)
        usable = np.abs(values) <= checks.MAX_MAGNITUDE
        if not usable.all():
            position = int(usable.argmin())
            text = _as_text(cells.iloc[[position]]).iloc[0]
            if not text:
                self.fail(position, name, "the cell is empty")
            if np.isfinite(values[position]):
                self.fail(position, name, f"{text} is beyond ±{checks.MAX_MAGNITUDE:g}; rescale it")
            hint = "" if usable.any() else "; list a column of categories in data.categorical"
            self.fail(position, name, f"{text!r} is not a number{hint}")
        return values


def _number(mark: str, other: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"


def _flag(text: str) -> bool | None:
    known = _FLAGS.get(text.casefold())
    return _FLAGS.get(text[0]) if known is None and re.fullmatch(r"[01][.,]00", text) else known


def _written(cells: "pd.Series[Any]") -> "pd.Series[str]":
    """The cells that hold text, without typographic spaces and minus signs."""
    if pd.api.types.is_numeric_dtype(cells):
        cells = cells.iloc[:0]
    elif not isinstance(cells.dtype, pd.StringDtype):
        cells = cells[np.array([isinstance(cell, str) for cell in cells], dtype=bool)]
    texts = cells.dropna().astype("str").str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
    return texts.str.replace("\u2212", "-").str.strip()


def _as_text(cells: "pd.Series[Any]") -> "pd.Series[str]":
    if not isinstance(cells.dtype, pd.StringDtype):
        # A spreadsheet or an empty cell elsewhere turns 7 into 7.0.
        whole = [int(x) if isinstance(x, float) and x.is_integer() else x for x in cells]
        cells = pd.Series(whole, index=cells.index, dtype=object).astype("str")
    return cells.fillna("").str.strip()


def _is_blank(cells: "pd.Series[Any]") -> NDArray[np.bool_]:
    blank = cells.isna() if pd.api.types.is_numeric_dtype(cells) else _as_text(cells) == ""
    return blank.to_numpy(dtype=bool)
