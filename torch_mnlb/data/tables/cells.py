"""What a cell says, whichever program wrote it."""

import ast
import datetime
import functools
import json
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# A column as it was read, whose type the file decides. Pandas' stubs allow no `Series[object]`.
Cells: TypeAlias = "pd.Series[Any]"

TEXT = pd.StringDtype("pyarrow")
MISSING = ("null", "nan", "n/a", "#n/a", "<na>", "\\n", "undefined", "nat")
UNKNOWN_NUMBERS = ("", "na", "none", *MISSING)
NOTHING = (
    *("none", "nothing", "no choice", "no purchase", "no buy", "no click", "none of these"),
    *("outside", "outside option", "opt out", "optout", "nochoice"),
)
TOTAL = re.compile(r"((grand|sub) ?)?totals?|sum|summe|gesamt(summe|ergebnis)?|totaal|totale")
_MARKS = {"x", "✓", "✔", "✗", "*"}
_DECIMALS = (float, np.floating, Decimal)
_WORDS = dict.fromkeys(("true", "yes", "y", "t"), 1.0)
_WORDS |= dict.fromkeys(("false", "no", "n", "f"), 0.0)


def normalised(name: object) -> str:
    return _normalised(str(name))


@functools.lru_cache(2**12)
def _normalised(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def plain_words(name: object) -> str:
    """`Product_ID` and `product id` alike."""
    return normalised(re.sub(r"[_\-.:]", " ", str(name)))


def as_text(cells: Cells) -> "pd.Series[str]":
    if pd.api.types.is_integer_dtype(cells) or pd.api.types.infer_dtype(cells) == "string":
        texts = cells.astype(TEXT)
    else:
        texts = pd.Series([text_of(cell) for cell in cells], index=cells.index, dtype=TEXT)
    return texts.fillna("").str.strip()


def text_of(cell: object) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if is_list(cell):
        return str(list(cell))
    if pd.isna(cell):
        return ""
    # A spreadsheet or an empty cell elsewhere turns 7 into 7.0, and a date into its midnight.
    if isinstance(cell, _DECIMALS) and abs(float(cell)) < 1e18 and cell == int(cell):
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)


@functools.lru_cache(2**16)
def canonical_text(text: str) -> str:
    """Labels that mean the same are equal: accents in either form, `38.0` and `38`, and dates."""
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    longer = re.fullmatch(r"(-?\d+)\.0+|(\d{4}-\d\d-\d\d)[ T]00:00:00", text, re.ASCII)
    return longer[1] or longer[2] if longer else text


def canonical(texts: "Sequence[str] | pd.Series[str] | NDArray[np.object_]") -> "pd.Series[str]":
    labels = pd.Series(texts, dtype=TEXT, copy=True)
    may_change = labels.str.contains(r"[^ -~]|\.0+$|00:00:00$", na=False).to_numpy(bool)
    if may_change.any():
        changed = [canonical_text(text) for text in labels[may_change].tolist()]
        labels[may_change] = np.array(changed, dtype=object)
    return labels


def count(text: str) -> float | None:
    """A yes or no as 1 or 0, or a number of choices."""
    may_be_thousands = re.fullmatch(r"([2-9]|[1-9]\d\d?)[.,]000", text)
    if re.fullmatch(r"\d+([.,]0+)?|0E-\d+", text) and not may_be_thousands:
        return float(re.split("[.,E]", text)[0])
    return _WORDS.get(text.casefold())


def counts(texts: Sequence[str]) -> list[float | None]:
    """`count` of each. Where a mark such as x is all that cells hold, it is a yes."""
    if {text.casefold() for text in texts} <= {"", *_MARKS}:
        return [1.0 if text else None for text in texts]
    return [count(text) for text in texts]


def is_blank(cells: Cells) -> NDArray[np.bool_]:
    if pd.api.types.is_numeric_dtype(cells) or holds_lists(cells):
        return cells.isna().to_numpy(dtype=bool)
    return (as_text(cells) == "").to_numpy(dtype=bool)


def stray_row(frame: pd.DataFrame, position: int) -> str | None:
    """The row's text, if it has no digit, in a table whose rows have several numbers."""
    rows = position, *range(0, len(frame), len(frame) // 20 + 1)
    own, *others = ([text_of(cell) for cell in frame.iloc[row]] for row in rows)
    numbers = [sum(bool(re.search(r"\d", text)) for text in row) for row in (own, *others)]
    return ",".join(own) if not numbers[0] and np.median(numbers[1:]) >= 2 else None


def may_be_rounded(cells: Cells) -> NDArray[np.bool_]:
    """The floats that are too large to tell whole numbers apart."""
    if pd.api.types.is_float_dtype(cells):
        return (cells.abs() >= 2.0**53).to_numpy(bool, na_value=False)
    if cells.dtype != object or pd.api.types.infer_dtype(cells) in ("string", "integer"):
        return np.zeros(len(cells), bool)
    return np.array([isinstance(cell, float) and abs(cell) >= 2**53 for cell in cells], bool)


def is_list(cell: object) -> TypeGuard[Sequence[object]]:
    return isinstance(cell, list | tuple | np.ndarray)


def holds_lists(cells: Cells) -> bool:
    """Whether the first cell that is not empty is a list, or a list written out as text."""
    return first_list(cells) is not None


def first_list(cells: Cells) -> Sequence[object] | None:
    if pd.api.types.is_numeric_dtype(cells) or not len(cells):
        return None
    return as_list(cells.iloc[0 if is_list(cells.iloc[0]) else int(cells.notna().argmax())])


def as_list(cell: object) -> Sequence[object] | None:
    if is_list(cell):
        return cell
    if isinstance(cell, str) and cell.startswith("[") and cell.endswith("]"):
        for parse in (json.loads, ast.literal_eval):
            try:
                return parse(cell)
            except (ValueError, SyntaxError, RecursionError):
                pass
    return None
