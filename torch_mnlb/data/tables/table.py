"""A user's table, whose cells become numbers, flags and text, or an error that says where."""

import copy
import difflib
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NoReturn, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_mnlb import _checks as checks
from torch_mnlb._arrays import Codes, Flags, Vector
from torch_mnlb._constants import MAX_MAGNITUDE
from torch_mnlb._host import warn
from torch_mnlb.data.tables import cells
from torch_mnlb.data.tables.cells import Cells, as_text, canonical, normalised
from torch_mnlb.data.tables.numbers import NumberReader

MAX_ROWS = 10_000_000
NewColumn: TypeAlias = "Cells | NDArray[np.generic] | Sequence[str] | str | float | None"


class Table:
    """Columns are found whatever their case and spacing. `rows` are the rows' numbers in the file.

    `titles` may name more columns than were read. A column that the table lacks is looked for in
    the one that it is `joined` to.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        name: str,
        first_row: int,
        decimal: str | None = None,
        *,
        written: bool = False,
        point_is_doubtful: bool = False,
        titles: Sequence[str] | None = None,
    ) -> None:
        checks.one_of("data.decimal", decimal, (None, ".", ","))
        if len(frame) > MAX_ROWS:
            raise ValueError(too_many_rows(name))
        self.name, self.dialect = name, (decimal, written, point_is_doubtful)
        named = [str(t) if str(t).strip() else f"Unnamed: {n}" for n, t in enumerate(frame.columns)]
        self.frame = frame.set_axis(pd.RangeIndex(len(frame))).set_axis(named, axis=1)
        self.titles, self.rows = list(titles or named), first_row + np.arange(len(frame))
        self.joined: tuple[Table, Codes] | None = None
        blank = np.arange(len(frame))
        for position in range(frame.shape[1]):
            blank = blank[cells.is_blank(self.frame.iloc[:, position].iloc[blank])]
        if len(blank) == len(frame) and (frame.shape[1] or not len(frame)):
            raise ValueError(f"{name} has no rows of data")
        if len(blank) and frame.shape[1]:
            self.frame = self.frame.drop(blank).reset_index(drop=True)
            self.rows = np.delete(self.rows, blank)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return self.has_own(name) or (self.joined is not None and name in self.joined[0])

    def has_own(self, name: str) -> bool:
        return normalised(name) in map(normalised, self.frame.columns)

    def column(self, name: str) -> Cells:
        if joined := self._elsewhere(name):
            return joined[0].column(name).iloc[joined[1]].reset_index(drop=True)
        titles = list(self.frame.columns)
        places = [n for n, title in enumerate(titles) if normalised(title) == normalised(name)]
        if len(places) > 1:
            clash = " and ".join(f"{titles[place]!r} (column {place + 1})" for place in places)
            raise ValueError(f"{self.name}: column {name!r} is ambiguous between {clash}")
        if not places:
            raise ValueError(self.lacks(name))
        return self.frame.iloc[:, places[0]]

    def lacks(self, name: str) -> str:
        titles = self.titles + (self.joined[0].titles if self.joined else [])
        keys = [normalised(title) for title in titles]
        near = difflib.get_close_matches(normalised(name), keys, n=3, cutoff=0.5)
        listed = ", ".join(repr(titles[keys.index(key)].strip()[:40]) for key in near or keys[:20])
        lead = "the nearest names are" if near else "it has"
        return f"{self.name}: no column {name!r}; {lead} {listed}"

    def fail(self, position: int | np.integer, column: str, problem: str) -> NoReturn:
        if joined := self._elsewhere(column):
            joined[0].fail(joined[1][position], column, problem)
        where = f"{self.name}, row {self.rows[position]}"
        if self.dialect[1] and (stray := cells.stray_row(self.frame, int(position))):
            raise ValueError(f"{where}: this is not a row of data, but {stray!r:.80}; delete it")
        raise ValueError(f"{where}, column {column!r}: {problem}")

    def take(self, positions: Codes | NDArray[np.bool_]) -> "Table":
        """The rows at these positions, or where this mask is true."""
        if positions.dtype == bool and positions.all():
            return self
        kept = copy.copy(self)
        kept.frame = self.frame.iloc[positions].reset_index(drop=True)
        kept.rows = self.rows[positions]
        if self.joined is not None:
            kept.joined = self.joined[0], self.joined[1][positions]
        return kept

    def assign(self, columns: Mapping[str, NewColumn]) -> "Table":
        """With these columns added or replaced; `None` drops one."""
        changed, names = copy.copy(self), set(map(normalised, columns))
        kept = [normalised(title) not in names for title in self.frame.columns]
        changed.frame = self.frame.loc[:, kept].copy(deep=False)
        for name, values in columns.items():
            if values is not None:
                changed.frame[name] = values
        return changed

    def join(self, other: "Table", key: str) -> "Table":
        """With the columns of the row of `other` that has the same `key`."""
        known, ids = other.keys(key)
        if len(ids) < len(other):
            repeat = int(pd.Series(known).duplicated().argmax())
            other.fail(repeat, key, f"{ids[known[repeat]]!r} is listed twice")
        codes, texts = self.keys(key)
        places = pd.Index(canonical(ids)).get_indexer(pd.Index(canonical(texts)))[codes]
        if (places < 0).any():
            position = (places < 0).argmax()
            self.fail(position, key, f"{texts[codes[position]]!r} is not in {other.name}")
        both = copy.copy(self)
        both.joined = other, places
        return both

    def where(self, conditions: Mapping[str, object] | None, or_none: bool = False) -> "Table":
        """The rows whose cells equal the given value, or one of a list."""
        table = self
        for name, wanted in (conditions or {}).items():
            codes, texts = table.labels(str(name), blank=True)
            matches = _matches(texts, wanted, str(name))[codes]
            if not matches.any() and not or_none:
                raise ValueError(
                    f"{self.name}: no row has {wanted!r} in column {name!r}, which has {texts[:8]}"
                )
            table = table.take(matches)
        return table

    def labels(self, name: str, blank: bool = False) -> tuple[Codes, list[str]]:
        """A code for each row, and the texts that the codes stand for, in order of appearance."""
        column = self.column(name)
        if column.dtype == object and cells.holds_lists(column):
            advice = "for one row a round, name the list of items in data.item"
            self.fail(0, name, f"the cell holds a list; {advice}")
        # Pandas 2 would try to make floats of a Series of objects, and overflow on a huge id.
        values = column.to_numpy() if column.dtype == object else column
        try:
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
        except TypeError:
            odd = ((n, cell) for n, cell in enumerate(column) if not isinstance(cell, Hashable))
            position, cell = next(odd)
            self.fail(position, name, f"the cell holds a {type(cell).__name__}, and not one value")
        merged, texts = pd.factorize(as_text(pd.Series(distinct, dtype=distinct.dtype)))
        codes, names = merged[codes], texts.tolist()
        if not blank and "" in names:
            self.fail((codes == names.index("")).argmax(), name, "the cell is empty")
        return codes, names

    def categories(self, name: str, blank: bool = False) -> tuple[Codes, list[str]]:
        """`labels`, among which texts that mean the same are the same."""
        codes, texts = self.labels(name, blank)
        if pd.api.types.is_numeric_dtype(self.column(name)):
            return codes, texts
        merged = pd.factorize(canonical(texts))[0]
        return merged[codes], [texts[first] for first in np.unique(merged, return_index=True)[1]]

    def keys(self, name: str, missing: Sequence[str] = cells.MISSING) -> tuple[Codes, list[str]]:
        """`categories` that identify something, so that none may be missing or a misspelt other."""
        codes, texts = self.categories(name)
        if (rounded := cells.may_be_rounded(self.column(name))).any():
            problem = "as a decimal number, a key this long has lost digits; save it as text"
            self.fail(rounded.argmax(), name, problem)
        if pd.api.types.is_numeric_dtype(self.column(name)):
            return codes, texts
        given = canonical(texts)
        lower = given.str.lower()
        if (absent := lower.isin(missing)).any():
            code = int(absent.argmax())
            problem = f"{texts[code]!r} is no key; fill it in, or drop the row"
            self.fail((codes == code).argmax(), name, problem)
        # Random ids in mixed case may differ by case alone.
        if (again := lower.duplicated()).any() and given.str.contains("[a-z].*[A-Z]").mean() < 0.25:
            code = int(again.argmax())
            twin = texts[int((lower == lower[code]).argmax())]
            problem = f"{texts[code]!r} and {twin!r} may be one key; spell them alike"
            self.fail((codes == code).argmax(), name, problem)
        return codes, texts

    def whole_numbers(self, name: str) -> NDArray[np.int64] | None:
        """The column, if it is stored as such."""
        column = self.column(name)
        return column.to_numpy() if column.dtype == np.int64 else None

    def texts(self, name: str) -> NDArray[np.object_]:
        codes, texts = self.labels(name)
        return np.array(texts, dtype=object)[codes]

    def groups(self, names: Sequence[str], missing: Sequence[str] = cells.MISSING) -> Codes:
        """A code for each row's combination of the keys `names`, in order of appearance."""
        combined = np.zeros(len(self), dtype=np.intp)
        for name in names:
            codes, texts = self.keys(name, missing)
            combined = pd.factorize(combined * len(texts) + codes)[0]
        return combined

    def counts(self, name: str, most: float = np.inf, hint: str = "") -> Vector:
        """Yes and no, or whole numbers. A blank is a no, unless other cells spell out their no."""
        codes, texts = self.labels(name, blank=True)
        values = cells.counts(texts)
        for code, (text, value) in enumerate(zip(texts, values, strict=True)):
            if not text and 0 not in values:
                continue
            if value is None or value > most:
                kinds = "1/0, true/false or yes/no" + (", nor a count" if most > 1 else "")
                problem = f"{text!r} is not {kinds}{hint}" if text else "the cell is empty"
                self.fail((codes == code).argmax(), name, problem)
        return np.array([value or 0.0 for value in values])[codes]

    def flags(self, name: str) -> Flags:
        return self.counts(name, most=1) > 0

    def numbers(
        self, names: Sequence[str], may_be_unknown: Collection[str] = ()
    ) -> dict[str, Vector]:
        """An empty cell is an error, or NaN in the columns that `may_be_unknown`."""
        own = [name for name in names if not self._elsewhere(name)]
        columns = {name: self.column(name) for name in own}
        numbers = NumberReader(self.fail, *self.dialect).read(columns, may_be_unknown)
        if self.joined is not None and len(own) < len(names):
            used, back = np.unique(self.joined[1], return_inverse=True)
            others = [name for name in names if name not in own]
            theirs = self.joined[0].take(used).numbers(others, may_be_unknown)
            numbers |= {name: values[back] for name, values in theirs.items()}
        return numbers

    def vectors(self, name: str, width: int, may_be_unknown: bool = False) -> Vector:
        """A column of lists as `[rows, width]`."""
        if joined := self._elsewhere(name):
            used, back = np.unique(joined[1], return_inverse=True)
            return joined[0].take(used).vectors(name, width, may_be_unknown)[back]
        vectors = np.full((len(self), width), np.nan)
        for position, cell in enumerate(self.column(name)):
            if (entries := cells.as_list(cell)) is None and not cells.text_of(cell):
                continue
            try:
                row = np.asarray(entries, dtype=np.float64)
            except (TypeError, ValueError):
                self.fail(position, name, "the list holds something else than numbers")
            if row.shape != (width,):
                hint = "; for one row a round, name the list of items in data.item"
                self.fail(position, name, f"expected a list of {width} numbers{hint}")
            vectors[position] = row
        usable = np.maximum(vectors.max(1), -vectors.min(1)) <= MAX_MAGNITUDE
        if not (usable := usable | (may_be_unknown & np.isnan(vectors).all(1))).all():
            self.fail(usable.argmin(), name, "the list holds a missing or infinite number")
        return vectors

    def _elsewhere(self, name: str) -> "tuple[Table, Codes] | None":
        is_theirs = self.joined and not self.has_own(name) and name in self.joined[0]
        return self.joined if is_theirs else None


def too_many_rows(name: object) -> str:
    advice = "fit takes more as a folder of Parquet parts"
    return f"{name} has more than the limit of {MAX_ROWS:,} rows; {advice}"


def _matches(texts: Sequence[str], wanted: object, name: str) -> Flags:
    values = wanted if isinstance(wanted, list | tuple) else [wanted]
    labels, asked = canonical(texts), canonical(as_text(pd.Series(values, dtype=object)))
    matches = labels.isin(asked).to_numpy(bool)
    for word in set(asked.str.lower()) & {"true", "false"}:
        agreeing = [cells.count(text) == (word == "true") for text in texts]
        matches = matches | np.array(agreeing, bool)
    # 1.50 is 1.5, but 007 is an id, and 2025.10 beside 2025.1 a label.
    unmatched = asked[~asked.isin(labels) & ~asked.str.match(r"0\d")]
    amounts = pd.to_numeric(unmatched, errors="coerce").dropna()
    equal = pd.to_numeric(labels, errors="coerce").isin(amounts).to_numpy(bool)
    padded = labels.str.match(r"0\d").to_numpy(bool)
    if not matches.any() and equal.any() and padded[equal].all():
        meant = labels[equal].tolist()
        warn(f"data.where: took {wanted!r} to mean {meant} in {name!r}")
        return equal
    return matches | (equal & ~padded)
