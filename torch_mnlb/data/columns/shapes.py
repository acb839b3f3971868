"""Wide files, list columns and item tables, as one long table with a row for each item."""

import difflib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from torch_mnlb.data.columns.layout import ALTERNATIVE, Layout, listed, usual_id_column
from torch_mnlb.data.columns.questions import Questions
from torch_mnlb.data.columns.schema import factors_of
from torch_mnlb.data.tables import Codes, Flags, Table, Vector, first_rows
from torch_mnlb.data.tables.cells import (
    MISSING,
    NOTHING,
    as_list,
    as_text,
    canonical,
    canonical_text,
    count,
    holds_lists,
    is_list,
    normalised,
    plain_words,
    text_of,
)
from torch_mnlb.data.tables.table import NewColumn

ROW = "(row)"  # This is the round key where each row of the file is a round.


AVAILABILITY = ("available", "availability", "avail", "av", "is_available", "in_stock", "instock")


def wanted_columns(layout: Layout, columns: Sequence[str]) -> tuple[list[str], list[str]]:
    """All columns that may be needed beside the features' `columns`, and those that are text."""
    wanted, textual = [*layout.labels, *layout.amounts, *columns], layout.labels
    for tag in _tags(layout).values():
        names = *layout.labels, *layout.amounts, *columns
        wanted = wanted + [title for name in names for title in _spellings(name, tag)]
        textual = textual + [title for name in layout.labels for title in _spellings(name, tag)]
    return wanted, textual


def read_items(layout: Layout, columns: Sequence[str]) -> Table | None:
    if layout.items is None:
        return None
    if layout.item is None and layout.alternatives is None:
        raise ValueError("data.items needs data.item, the column of ids that both tables have")
    return replace(layout, sheet=None).read(layout.items, *wanted_columns(layout, columns))


def lengthened(
    table: Table,
    layout: Layout,
    columns: Sequence[str],
    items: Table | None,
    or_none: bool = False,
    questions: Questions | None = None,
) -> tuple[Table, Layout]:
    """The long table of the rows that `layout.where` keeps, and the keys that describe it."""
    where = (layout.where or {}).items()
    early = {k: v for k, v in where if k in table and not holds_lists(table.column(k))}
    table = table.where(early, or_none)
    asked = "alternatives" not in layout.inherited
    if layout.alternatives is not None and (asked or is_wide(table, layout, columns)):
        table, layout = from_wide(table, layout, columns, questions)
    elif (item_list := _item_list_column(table, layout)) is not None:
        table, layout = _from_lists(table, layout, item_list)
    if items is not None and layout.item is not None:
        unneeded = "items" in layout.inherited and all(name in table for name in columns)
        table = table if unneeded else table.join(_with_none(items, table, layout), layout.item)
    layout = layout.fitted_to(table)
    late = {k: v for k, v in (layout.where or {}).items() if k not in early}
    return table.where(late, or_none), layout


def _with_none(items: Table, table: Table, layout: Layout) -> Table:
    """An item table need not list `data.none`, whose rows are left out later."""
    item = str(layout.item)
    if layout.none in (None, True) or _named(items, [item], layout.none).any():
        return items
    spelt = table.texts(item)[_named(table, [item], layout.none)][:1]
    ids = np.append(items.texts(item), spelt)
    return items.take(np.arange(len(ids)) % len(items)).assign({item: ids})


def refuse_missing(table: Table, layout: Layout, columns: Sequence[str]) -> None:
    """Name a missing feature column, and the shape of file that would explain it."""
    for name in (name for name in columns if name not in table):
        stem = re.escape(normalised(name))
        pattern = re.compile(rf"{stem}[._]?(.+)|(.+)_{stem}", re.I)
        found = (pattern.fullmatch(title.strip()) for title in table.titles)
        tags = [match[1] or match[2] for match in found if match]
        hint = ""
        if len(tags) > 1 and layout.alternatives is None:
            key = f"'data.alternatives=[{','.join(tags[:9])}]'"
            hint = f". For a wide file, with a column for each alternative, set {key}"
        elif layout.items is None:
            hint = ". If it is in a separate item table, set data.items to that file, and data.item"
        raise ValueError(table.lacks(name) + hint)


def _tags(layout: Layout) -> dict[str, str]:
    """Each alternative's value in the choice column, and its tag in the columns' names."""
    given = layout.alternatives
    if isinstance(given, Mapping):
        return {str(value): str(tag) for value, tag in given.items()}
    return {tag: tag for tag in listed(given)}


def _spellings(name: str, tag: str) -> list[str]:
    return [f"{name}.{tag}", f"{name}_{tag}", f"{tag}_{name}", f"{name}{tag}"]


def _tagged(table: Table, name: str, tag: str) -> str | None:
    found = [title for title in _spellings(name, tag) if title in table]
    if len(found) > 1:
        raise ValueError(f"{table.name}: {name!r} of {tag!r} could be {' or '.join(found)}")
    return found[0] if found else None


def is_wide(table: Table, layout: Layout, columns: Sequence[str]) -> bool:
    return any(_tagged(table, name, tag) for name in columns for tag in _tags(layout).values())


def from_wide(
    table: Table, layout: Layout, columns: Sequence[str], questions: Questions | None = None
) -> tuple[Table, Layout]:
    """What is left open is added to `questions`, or else refused here."""
    values, tags = list(_tags(layout)), list(_tags(layout).values())
    if len(set(tags)) < max(len(tags), 2):
        raise ValueError(
            f"data.alternatives must name two or more different alternatives, got {tags}"
        )
    rows, which = np.divmod(np.arange(len(table) * len(tags)), len(tags))
    changes: dict[str, NewColumn] = {ALTERNATIVE: np.array(tags, dtype=object)[which]}
    changes[ROW] = table.rows[rows]
    asked, read = questions or Questions(), [*columns, *layout.amounts, *listed(layout.choice)]
    others = (
        []
        if questions is None
        else [n for n in (*AVAILABILITY, *flag_stems(table, layout)) if n not in read]
    )
    for name in dict.fromkeys([*read, *others]):
        titles = [_tagged(table, name, tag) for tag in tags]
        if any(titles):
            if name in read and name not in table and layout.absent is None:
                _ask_about_misspellings(table, name, tags, read, asked)
            # An alternative with no such column is always available, or has none of the feature.
            usual = pd.Series(np.full(len(table), int(name == layout.available or name in others)))
            parts = [table.column(own or name) if own or name in table else usual for own in titles]
            changes[name] = pd.concat(parts).iloc[which * len(table) + rows].reset_index(drop=True)
    if layout.choice is not None and layout.choice not in changes:
        changes[layout.choice] = (_picked(table, layout.choice, values)[rows] == which).astype(int)
    if questions is None:
        asked.refuse_if_any(table.name)
    keys = replace(layout, round=layout.round or ROW, item=ALTERNATIVE)
    return table.take(rows).assign(changes), keys


def _stems(titles: Sequence[str], tag: str) -> dict[str, str]:
    """Of the columns that carry this tag, the rest of the name, and the title."""
    own = re.escape(normalised(tag))
    found = ((re.fullmatch(rf"(.+?)[._]?{own}|{own}_(.+)", normalised(t)), t) for t in titles)
    return {match[1] or match[2]: title for match, title in found if match}


def flag_stems(table: Table, layout: Layout) -> list[str]:
    """Of a wide file: the names under which two or more alternatives have a column of 0 and 1."""
    titles = [str(title) for title in table.frame.columns]
    each = [_stems(titles, tag) for tag in _tags(layout).values()]
    stems = Counter(stem for own in each for stem in own)

    def is_a_flag(title: str) -> bool:
        return {count(text) for text in table.labels(title, blank=True)[1]} <= {0, 1}

    shared = (stem for stem, times in stems.items() if times > 1 and stem not in table)
    return [s for s in shared if all(is_a_flag(own[s]) for own in each if s in own)]


def _ask_about_misspellings(
    table: Table, name: str, tags: Sequence[str], read: Sequence[str], questions: Questions
) -> None:
    """An alternative may lack a feature, as a car has no timetable, unless a column is spare."""
    claimed = {normalised(s) for n in read for tag in tags for s in (n, *_spellings(n, tag))}
    spare = [title for title in table.titles if normalised(title) not in claimed]
    each = {tag: _stems(spare, tag) for tag in tags}
    shared = {stem for stem, n in Counter(chain(*each.values())).items() if n > 1}
    sorted_out = {own[stem] for own in each.values() for stem in shared & own.keys()}
    spare = [title for title in spare if title not in sorted_out]
    for tag in (tag for tag in tags if _tagged(table, name, tag) is None):
        spellings = list(map(normalised, _spellings(name, tag)))
        near = [t for t in spare if difflib.get_close_matches(normalised(t), spellings, 1, 0.75)]
        if near:
            problem = f"{tag!r} has no column for {name!r}; if {near[0]!r} is meant, rename it"
            questions.ask(problem, ("absent=zero", f"if {tag!r} has none"))


def _picked(table: Table, choice: str, values: Sequence[str]) -> Codes:
    """Each row's alternative, by its place in `values`, or -1 for none."""
    codes, texts = table.labels(choice, blank=True)
    known = list(canonical(values).str.lower())
    places = [known.index(text) if text in known else -1 for text in canonical(texts).str.lower()]
    for code, text in enumerate(texts):
        if places[code] < 0 and not means_nothing(text):
            problem = (
                f"{text!r} is not among data.alternatives, {list(values)}; add it, or leave it "
                "out with data.where"
            )
            table.fail((codes == code).argmax(), choice, problem)
    return np.array(places, dtype=int)[codes]


def means_nothing(choice: str) -> bool:
    """Whether a cell that should name the chosen item says that there was none."""
    return choice.casefold() in ("", "0", "-1", "na", *MISSING) or plain_words(choice) in NOTHING


def _item_list_column(table: Table, layout: Layout) -> str | None:
    """Where each row is a round, the column of lists that has an entry for each item."""
    if layout.item is not None and layout.item in table and holds_lists(table.column(layout.item)):
        return layout.item
    if layout.choice is None or layout.choice not in table:
        return None
    if not holds_lists(table.column(layout.choice)):
        return None
    entries = [as_list(cell) for cell in table.column(layout.choice).iloc[:100]]
    flat = pd.Series([x for cell in entries if cell is not None for x in cell], dtype=object)
    if {count(text) for text in as_text(flat)} != {0, 1}:
        problem = "this is one row a round, with lists; name the list of items shown in data.item"
        table.fail(0, layout.choice, problem)
    return layout.choice


def _from_lists(table: Table, layout: Layout, item_list: str) -> tuple[Table, Layout]:
    def lists(name: str) -> list[Sequence[object]]:
        return [[] if (entry := as_list(cell)) is None else entry for cell in table.column(name)]

    sizes = np.array([len(entry) for entry in lists(item_list)], dtype=int)
    rows = np.repeat(np.arange(len(table)), sizes)
    changes: dict[str, NewColumn] = {ROW: table.rows[rows]}
    for name in table.frame.columns:
        if normalised(name) == normalised(layout.choice) or not holds_lists(table.column(name)):
            continue
        entries = lists(name)
        lengths = np.array([len(entry) for entry in entries])
        if (lengths == sizes).all():
            cells = pd.Series(list(chain.from_iterable(entries)), dtype=object)
            changes[name] = cells.infer_objects()
        elif (lengths == sizes).mean() > 0.5 and lengths.min() < lengths.max():
            row = (lengths != sizes).argmax()
            problem = f"the list has {lengths[row]} entries, but {item_list!r} has {sizes[row]}"
            table.fail(row, name, problem)
    long = table.take(rows).assign(changes)
    if layout.choice is not None:
        long = long.assign({layout.choice: _listed_choices(table, long, layout, item_list, sizes)})
    return long, replace(layout, round=layout.round or ROW)


def _listed_choices(
    table: Table, long: Table, layout: Layout, item_list: str, sizes: Codes
) -> "Codes | pd.Series[str]":
    """How often each item was chosen, from a flag for each item, or from the chosen ids."""
    assert layout.choice is not None
    column = table.column(layout.choice)
    entries = [c if is_list(c) else as_list(c) or ([] if c == "[]" else [c]) for c in column]
    lengths = np.array([len(entry) for entry in entries], dtype=int)
    texts = as_text(pd.Series(list(chain.from_iterable(entries)), dtype=object))
    flags = holds_lists(column) and (lengths == sizes).all() and sizes.max() > 1
    if item_list == layout.choice or flags:
        return texts
    chosen = pd.MultiIndex.from_arrays([np.repeat(table.rows, lengths), canonical(texts)])
    shown = pd.MultiIndex.from_arrays([long.rows, canonical(long.texts(item_list))])
    for place in np.flatnonzero(~chosen.isin(shown)):
        if not means_nothing(text := texts.iloc[place]):
            row = np.repeat(np.arange(len(table)), lengths)[place]
            table.fail(row, layout.choice, f"{text!r} is not among the items in {item_list!r}")
    times = pd.Series(1, index=chosen).groupby(level=[0, 1]).sum().reindex(shown, fill_value=0)
    return np.where(shown.duplicated(), 0, times.to_numpy(np.intp))


def none_rows_of(table: Table, layout: Layout, rounds: Codes) -> Flags:
    """The rows that stand for choosing nothing: by their item's name, or a feature named so."""
    usual = usual_id_column(table, but=listed(layout.round))
    if layout.none is True:
        return featureless(table, layout, rounds)
    if layout.none is not None:
        names = [layout.item, usual, "alt", ALTERNATIVE, *listed(layout.categorical)]
        return _named(table, names, layout.none)
    if (found := named_nothing(table, layout)) is not None:
        return found[1]
    for name in listed(layout.features):
        if plain_words(name) in NOTHING and name in table:
            found = table.numbers([name])[name] == 1
            if (np.bincount(rounds, found) == 1).all():
                return found
    return np.zeros(len(table), bool)


def named_nothing(table: Table, layout: Layout) -> tuple[str, Flags] | None:
    """The column in which some items are called "none" or the like, and their rows."""
    for name in (layout.item, usual_id_column(table, but=listed(layout.round)), "alt", ALTERNATIVE):
        if name and name in table and not pd.api.types.is_numeric_dtype(table.column(name)):
            codes, texts = table.labels(name, blank=True)
            words = canonical(texts).str.lower().str.replace("[_-]", " ", regex=True)
            if (found := words.isin(NOTHING).to_numpy(bool)[codes]).any():
                return name, found
    return None


def item_numbers(table: Table, layout: Layout, rounds: Codes) -> list[Vector]:
    """The numeric features that differ within a round, with zero for an empty cell."""
    named = dict.fromkeys(n.strip() for t in listed(layout.features) for n in factors_of(t, table))
    labels = set(map(normalised, layout.labels))
    names = [n for n in named if normalised(n) not in labels and plain_words(n) not in NOTHING]
    names = [n for n in names if n in table and not holds_lists(table.column(n))]
    columns, first = map(np.nan_to_num, table.numbers(names, names).values()), first_rows(rounds)
    return [values for values in columns if (values != values[first][rounds]).any()]


def featureless(table: Table, layout: Layout, rounds: Codes) -> Flags:
    numbers = item_numbers(table, layout, rounds)
    return ~np.any(numbers, 0) if numbers else np.zeros(len(table), bool)


def _named(table: Table, columns: Sequence[str | None], wanted: object) -> Flags:
    """The rows that have this text, in the first of the `columns` that has it at all."""
    for name in (name for name in columns if name and name in table):
        codes, texts = table.labels(name, blank=True)
        words = [normalised(canonical_text(text)) for text in (text_of(wanted), *texts)]
        if (found := np.array([word == words[0] for word in words[1:]], bool)).any():
            return found[codes]
    return np.zeros(len(table), bool)
