"""What a log's numbers and rows mean. Each rule settles that from the data, or asks."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torch_mnlb._files import Section
from torch_mnlb.data.columns import listed, shapes
from torch_mnlb.data.columns.layout import usual_id_column
from torch_mnlb.data.columns.questions import Questions
from torch_mnlb.data.logs.choices import LogRows
from torch_mnlb.data.tables import Codes, Flags
from torch_mnlb.data.tables.cells import holds_lists, normalised, plain_words

IMPRESSIONS = ("impressions", "imps")
_TIMES_SHOWN = {*IMPRESSIONS, "views", "shown", "displays", "exposures", "trials"}
_QUANTITIES = {"quantity", "quantities", "qty", "units"}


class Findings(Questions):
    """Besides the open questions: the keys that the data have `settled`, with a note on each."""

    def __init__(self) -> None:
        super().__init__()
        self.settled: Section = {}
        self.notes: list[str] = []

    def settle(self, rows: LogRows, note: str, **keys: object) -> LogRows:
        self.settled |= keys
        self.notes += [note] * (note not in self.notes)
        return rows._replace(layout=rows.layout.changed(**keys))


def weights(rows: LogRows, found: Findings) -> LogRows:
    table, layout = rows.table, rows.layout
    name, kind, has_counts = layout.weight, layout.weight_kind, rows.units.max() > 1
    if name is None and has_counts and layout.counts is None:
        name = next(
            (n for n in IMPRESSIONS if n in table and n not in listed(layout.features)), None
        )
    if name is None or kind not in (None, "auto"):
        return rows
    given = table.numbers([name])[name]
    if (given % 1).any() or given.max() <= 1:
        return rows
    if _TIMES_SHOWN & {*plain_words(name).split()}:
        note = (
            f"{name!r} is how often each round was shown, and {layout.choice!r} how often it sold."
        )
        return found.settle(rows, note, weight=name, weight_kind="impressions")
    answers = [
        ("weight_kind=survey", "if they say how many people a respondent stands for"),
        ("weight_kind=frequency", "if the round and its choice occurred so many times"),
    ]
    if (given >= rows.units).all():
        shown = (
            "weight_kind=impressions",
            "if it was shown so often, and the choice counts its sales",
        )
        answers.insert(0 if has_counts else 2, shown)
    found.ask(f"The weights in {name!r} are whole numbers", *answers)
    is_likely = answers[0][0].endswith("impressions")  # Then the counts need no second question.
    return (
        rows._replace(layout=replace(layout, counts=layout.counts or "choices"))
        if is_likely
        else rows
    )


def quantities(rows: LogRows, found: Findings, has_none_rows: bool) -> LogRows:
    layout, most = rows.layout, rows.units.max()
    # Rows for "none", like impressions, are there to count the visits that bought nothing.
    if (
        layout.counts is not None
        or most <= 1
        or has_none_rows
        or layout.weight_kind == "impressions"
    ):
        return rows
    if _QUANTITIES & {*plain_words(layout.choice).split()}:
        note = f"{layout.choice!r} is how many units one visit bought; see data.counts."
        return found.settle(rows, note, counts="units")
    answers = [
        ("counts=units", "if that is how many units one visit bought"),
        ("counts=choices", "if it is so many visits"),
    ]
    placed = pd.MultiIndex.from_arrays([rows.rounds, rows.units])[rows.units > 0]
    looks_ranked = not placed.has_duplicates and (rows.units == 1).sum() == rows.rounds.max() + 1
    answers.insert(0 if looks_ranked else 2, (f"rank={layout.choice}", "if it ranks the items"))
    found.ask(f"{layout.choice!r} goes up to {most:g}", *answers)
    return rows


def duplicates(rows: LogRows, found: Findings) -> LogRows:
    table, layout = rows.table, rows.layout
    if layout.duplicates == "keep" or rows.rounds.max() + 1 == len(table):
        return rows
    item = layout.item or usual_id_column(table, but=[*listed(layout.round), "id", "ID", "Id"])
    # A brand may stand twice in a round, so only the key says that a column holds ids.
    is_a_feature = normalised(item) in map(normalised, listed(layout.features))
    if item is not None and item in table:
        pairs = pd.Series(rows.rounds * len(table) + table.labels(item, blank=True)[0])
        suspects = pairs.duplicated(keep=False).to_numpy()
    else:
        item, suspects = None, np.ones(len(table), bool)
    if not suspects.any():
        return rows
    same = np.arange(len(table)) + len(table)
    same[suspects] = _equal_rows(rows.take(suspects))
    copies = pd.Series(same).duplicated().to_numpy()
    again = item is not None and pairs[~copies].duplicated().to_numpy()
    if item is None or (np.any(again) and (layout.item is None or is_a_feature)):
        again, copies = False, copies & _were_exported_twice(rows.rounds, same)
    if copies.any() and layout.duplicates is None:
        found.ask(
            f"{copies.sum():,} rows are duplicates of others in their round, the first at row "
            f"{table.rows[copies][0]}",
            ("duplicates=drop", "if they were exported twice"),
            ("duplicates=keep", "if each counts"),
        )
    if item is not None and np.any(again):
        row = np.flatnonzero(~copies)[np.argmax(again)]
        found.ask(
            f"Row {table.rows[row]} lists {table.texts(item)[row]!r} a second time in its "
            "round, with other values; data.round may not be the whole key",
            ("duplicates=keep", "if it was shown twice"),
        )
    return rows.take(~copies)


def _equal_rows(rows: LogRows) -> Codes:
    """A code for each row, which those that are equal in every column share."""
    codes = rows.rounds
    for _, column in rows.table.frame.items():
        if codes.max() + 1 == len(codes):
            break
        first = next(iter(column.dropna()), None)
        cells = column.map(str) if holds_lists(column) or isinstance(first, dict) else column
        own = pd.factorize(cells, use_na_sentinel=False)[0]
        codes = pd.factorize(codes * (own.max() + 1) + own)[0]
    return codes


def _were_exported_twice(rounds: Codes, same: Codes) -> Flags:
    """Items with no id may be alike by chance. But then few rounds are doubled as a whole."""
    is_repeated = np.bincount(same)[same] > 1
    repeated, sizes = np.bincount(rounds, is_repeated), np.bincount(rounds)
    kinds = np.bincount(rounds, ~pd.Series(same).duplicated().to_numpy())
    whole = (repeated == sizes) & (kinds > 1)
    return whole[rounds] & bool(whole.sum() > ((repeated > 0) & ~whole).sum())


def opt_out(rows: LogRows, found: Findings) -> tuple[LogRows, bool]:
    """For a new model. Also returns whether any row stands for choosing nothing."""
    table, layout, rounds = rows.table, rows.layout, rows.rounds
    always_chosen = bool(np.bincount(rounds, rows.units).all())
    if (named := shapes.named_nothing(table, layout)) is not None:
        texts = table.texts(named[0])
        names = list(dict.fromkeys(texts[named[1]]))
        opt_outs = [name for name in names if _is_an_opt_out(rows, name, texts == name, found)]
        if opt_outs == names:
            return rows, True
        note = f"{min({*names} - {*opt_outs})!r} is an item like any other; see data.none."
        found.notes += [note] * (note not in found.notes)
        if opt_outs:
            return found.settle(rows, note, none=opt_outs[0]), True
    elif shapes.none_rows_of(table, layout, rounds).any():
        return rows, True
    # With a constant for each item, a row of zeros is just the one that the others are set against.
    has_constants = layout.item_effects or normalised(layout.item) in map(
        normalised, listed(layout.features)
    )
    if always_chosen and not has_constants:
        _ask_about_rows_of_zeros(rows, found)
    return rows, False


def _is_an_opt_out(rows: LogRows, name: str, own: Flags, found: Findings) -> bool:
    """Of an item that is called "none" or the like."""
    is_everywhere = len(np.unique(rows.rounds[own])) > 0.9 * (rows.rounds.max() + 1)
    if not (numbers := shapes.item_numbers(rows.table, rows.layout, rows.rounds)):
        return is_everywhere or bool(rows.units[own].all())
    if not any(values[own].any() for values in numbers) or rows.units[own].all():
        return True
    # Where other rounds buy nothing without it, it is not how the log says so.
    if not is_everywhere or not np.bincount(rows.rounds, rows.units).all():
        return False
    found.ask(
        f"{name!r} is in every round, but has features",
        (f"none={name}", "if it stands for choosing nothing"),
        ("none=false", "if it is an item"),
    )
    return True


def _ask_about_rows_of_zeros(rows: LogRows, found: Findings) -> None:
    table, layout = rows.table, rows.layout
    numbers = shapes.item_numbers(table, layout, rows.rounds)
    zeros = ~np.any(numbers, 0) if numbers else np.zeros(len(table), bool)
    each, item = np.bincount(rows.rounds, zeros), layout.item
    names = [] if item is None or not zeros.any() else np.unique(table.texts(item)[zeros]).tolist()
    # An opt-out is offered in every round, or else listed only where it was chosen.
    is_an_option = (each == 1).mean() > 0.9 or (zeros.sum() >= 20 and rows.units[zeros].all())
    by_chance = len(names) > 1 or (
        not names and all(np.isin(of, (0, 1)).all() for of in numbers) and len(numbers) < 3
    )
    if is_an_option and not by_chance:
        found.ask(
            f"Every round has a choice, and {repr(names[0]) if names else 'one row of each'} has "
            f"no features but zeros, as in row {table.rows[zeros][0]}",
            (f"none={names[0] if names else 'true'}", "if it stands for choosing nothing"),
            ("none=false", "if it is an item"),
        )
