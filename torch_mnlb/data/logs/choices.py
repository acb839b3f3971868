"""Who chose what: a long table's rounds, and how often each row was chosen in its round."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_mnlb.data.columns import Layout, listed
from torch_mnlb.data.columns.shapes import ROW, means_nothing, none_rows_of
from torch_mnlb.data.logs import ranks
from torch_mnlb.data.tables import Array, Codes, Flags, Table, Vector, cells, first_rows
from torch_mnlb.data.tables.cells import MISSING, canonical, plain_words

_ROUND_WORDS = {"round", "visit", "session", "request", "search", "query", "slate"}
_ROUND_WORDS |= {"case", "task", "chid"}  # Surveys use these words.
MOST_SLOTS = 200
_AS_AN_ID = "; where it names the chosen item, set data.item to the column of ids"


class LogRows(NamedTuple):
    """A long table, with each row's round, and the number in its choice column."""

    table: Table
    layout: Layout
    rounds: Codes
    units: Vector

    @classmethod
    def of(cls, table: Table, layout: Layout) -> "LogRows":
        if layout.choice is None and layout.rank is None:
            raise ValueError(
                "data.choice must be set to the log's choice column, or data.rank to its ranks"
            )
        if not listed(layout.round):
            _allow_a_round_a_row(table, layout)
            table, layout = table.assign({ROW: table.rows}), replace(layout, round=ROW)
        keys = listed(layout.round)
        rounds = table.groups(keys, (*MISSING, "na", "none") if len(keys) == 1 else MISSING)
        if layout.rank is not None:
            return cls(table, layout, rounds, 1.0 * (ranks.places(table, layout.rank, rounds) == 1))
        return cls(table, layout, rounds, _counts(table, layout, rounds))

    def take(self, kept: Flags) -> "LogRows":
        rounds = pd.factorize(self.rounds[kept])[0]
        return LogRows(self.table.take(kept), self.layout, rounds, self.units[kept])

    def in_stages(self, none_rows: bool) -> "LogRows":
        """With a round for each place of a ranking. One that ranks nothing is left out."""
        table, layout, rounds, _ = self
        places = ranks.places(table, str(layout.rank), rounds)
        is_none = none_rows_of(table, layout, rounds) if none_rows else np.zeros(len(table), bool)
        rows, stage = ranks.stages(places, rounds, is_none)
        codes = pd.factorize(rounds[rows] * (stage.max() + 1) + stage)[0]
        return LogRows(table.take(rows), layout, codes, 1.0 * (places[rows] == stage))

    def is_per_round(self, values: Array) -> bool:
        return bool((values == values[first_rows(self.rounds)][self.rounds]).all())


@dataclass(frozen=True)
class Choices:
    """`counts` and `rounds` have an entry for each row of `table`; `declined` one for each round.

    A round in which nothing was chosen has declined once, unless a "none" row says how often.
    `units` is the choice column itself, which differs from `counts` under `data.counts=units`.
    """

    table: Table
    layout: Layout
    rounds: Codes
    counts: NDArray[np.float64]
    declined: NDArray[np.float64]
    units: NDArray[np.float64]
    had_none_rows: bool = False

    @classmethod
    def of(cls, rows: LogRows, none_rows: bool) -> "Choices":
        """`none_rows`: whether a row for "none" is the outside option, and not an item."""
        table, layout, rounds, units = rows
        counts = units.clip(max=1) if layout.counts == "units" else units
        for key, problem in (("available", "is unavailable"), ("shown", "was not shown")):
            name = getattr(layout, key)
            if name is not None and (wrong := (counts > 0) & ~table.flags(name)).any():
                table.fail(
                    wrong.argmax(), str(layout.rank or layout.choice), f"the chosen item {problem}"
                )
        declined = np.zeros(rounds.max() + 1)
        is_none = none_rows_of(table, layout, rounds) if none_rows else np.zeros(len(table), bool)
        np.add.at(declined, rounds[is_none], counts[is_none])
        declined[np.bincount(rounds, counts) == 0] = 1
        if layout.weight_kind == "impressions" and layout.weight is not None:
            declined = _unanswered(rows, layout.weight, counts * ~is_none)
        kept = ~is_none if layout.available is None else ~is_none & table.flags(layout.available)
        if not kept.any():
            raise ValueError(f"{table.name}: no row is available")
        return cls(table, layout, rounds, counts, declined, units, bool(is_none.any())).take(kept)

    def take(self, rows: NDArray[np.bool_]) -> "Choices":
        if rows.all():
            return self
        rounds, before = pd.factorize(self.rounds[rows])
        kept = self.table.take(rows), self.layout, rounds, self.counts[rows], self.declined[before]
        return Choices(*kept, self.units[rows], self.had_none_rows)

    @property
    def first_rows(self) -> Codes:
        return first_rows(self.rounds)

    def per_round(self, name: str, values: NDArray[np.generic]) -> NDArray[np.generic]:
        """The one value that each round has in column `name`."""
        firsts = values[self.first_rows]
        if (differs := values != firsts[self.rounds]).any():
            self.table.fail(differs.argmax(), name, "it differs between the rows of one round")
        return firsts


def _allow_a_round_a_row(table: Table, layout: Layout) -> None:
    likely = [t for t in table.titles if plain_words(t).removesuffix("id").strip() in _ROUND_WORDS]
    if likely or layout.item is None:
        hint = f", perhaps {likely[0]!r}" if likely else ""
        raise ValueError(
            f"data.round must be set to the log's round column(s){hint}. It may be left out for a "
            "wide file, with data.alternatives, or where each row is a round, with data.item"
        )


def _unanswered(rows: LogRows, name: str, counts: Vector) -> Vector:
    """How many of each round's impressions, in the column `name`, chose nothing."""
    shown, first = rows.table.counts(name), first_rows(rows.rounds)
    if not rows.is_per_round(shown):
        problem = "it differs within a round; leave data.round out if each row stands alone"
        rows.table.fail((shown != shown[first][rows.rounds]).argmax(), name, problem)
    left = shown[first] - np.bincount(rows.rounds, counts)
    if (left < 0).any():
        rows.table.fail(first[left.argmin()], name, "there are more choices than impressions")
    return left


def _counts(table: Table, layout: Layout, rounds: Codes) -> NDArray[np.float64]:
    assert layout.choice is not None
    codes, texts = table.labels(layout.choice, blank=True)
    amounts = [n if text else 0 for n, text in zip(cells.counts(texts), texts, strict=True)]
    # An id stands on every row of its round. As a count, that would choose all items alike.
    chosen = np.array([amount != 0 for amount in amounts])[codes]
    alike = (codes == codes[first_rows(rounds)][rounds]).all()
    repeated = alike and amounts != [1] and (np.bincount(rounds, chosen) > 1).any()
    in_words = all(amount is None or not text for amount, text in zip(amounts, texts, strict=True))
    if layout.item is not None and (repeated or (in_words and any(texts))):
        return _by_id(table, layout.choice, layout.item, rounds, (codes, texts))
    if repeated:
        problem = f"it is the same on all rows of each round{_AS_AN_ID}"
        table.fail(chosen.argmax(), layout.choice, problem)
    return table.counts(layout.choice, hint=_AS_AN_ID if in_words else "")


def _by_id(
    table: Table, choice: str, item: str, rounds: Codes, labels: tuple[Codes, Sequence[str]]
) -> NDArray[np.float64]:
    (codes, texts), (items, ids) = labels, table.keys(item)
    named = pd.Index(canonical(ids)).get_indexer(pd.Index(canonical(texts)))[codes]
    picked = named == items
    something = np.array([not means_nothing(text) for text in texts])[codes]
    if (missed := something & (np.bincount(rounds, picked) == 0)[rounds]).any():
        row = missed.argmax()
        problem = f"{texts[codes[row]]!r} is not among this round's items in {item!r}"
        table.fail(row, choice, problem)
    return picked.astype(float)
