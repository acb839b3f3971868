"""Columns that no key names, but that change the answer: availability, slots and users."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import scipy.special

from torch_mnlb.data.columns import listed, shapes
from torch_mnlb.data.columns.layout import user_columns
from torch_mnlb.data.columns.records import optional_ids
from torch_mnlb.data.columns.schema import factors_of
from torch_mnlb.data.logs.choices import MOST_SLOTS, LogRows
from torch_mnlb.data.logs.meanings import Findings
from torch_mnlb.data.tables import Codes, Vector, first_rows
from torch_mnlb.data.tables.cells import normalised

SLOTS = ("slot", "position", "pos", "rank", "slot_id", "display_position", "list_position")
_BEYOND_CHANCE = 1e-3
_LEAST_USERS = 3


def availability(
    rows: LogRows, found: Findings, wide_flags: Sequence[str], columns: Sequence[str]
) -> LogRows:
    """A column of 0 and 1, under whose 0 nothing is ever chosen. A click would be one too."""
    if rows.layout.available is not None or "available" in rows.layout.off:
        return rows
    for name in _spare(rows, [*shapes.AVAILABILITY, *wide_flags], columns):
        with suppress(ValueError):
            flags = rows.table.flags(name)
            if flags.all() or rows.units[~flags].any() or (flags == (rows.units > 0)).all():
                continue
            if name in shapes.AVAILABILITY:
                note = (
                    f"Items are left out where {name!r} is false; data.available=false keeps them."
                )
                return found.settle(rows, note, available=name)
            if (~flags).sum() * (rows.units > 0).mean() > -np.log(_BEYOND_CHANCE):
                found.ask(
                    f"No alternative is chosen where its {name!r} is 0",
                    (f"available={name}", "if it was not available then"),
                    ("available=false", "if it was"),
                )
    return rows


def slots(
    rows: LogRows, found: Findings, least: int, columns: Sequence[str], is_new: bool
) -> LogRows:
    """`least` is the fewest slots that the agent needs, or 0 if it has no slot effects.

    A model that `is_new` goes without slots that make no difference.
    """
    layout = rows.layout
    if layout.position is not None or "position" in layout.off:
        return rows
    for name in _spare(rows, SLOTS, columns):
        with suppress(ValueError):
            shown = rows.take(rows.table.flags(layout.shown)) if layout.shown else rows
            places = np.unique(shown.table.numbers([name])[name], return_inverse=True)[1]
            count, sold = places.max() + 1, np.bincount(places, shown.units)
            is_distinct = len(np.unique(shown.rounds * count + places)) == len(places)
            # If one value has all the choices, the column is the user's own ranking.
            if not (1 < count <= MOST_SLOTS and is_distinct and sold.max() < sold.sum()):
                continue
            by_sales, by_items = _differences(shown, places)
            if 0 < least <= count and (by_sales or by_items or not is_new):
                note = f"{name!r} is each item's slot; data.position=false leaves it out."
                return found.settle(rows, note, position=name)
            if by_sales and by_items:
                found.ask(
                    f"Both the items and their sales differ by {name!r}, but the agent has no "
                    "effects for those slots; leave its class, settings and capacity to the fit",
                    ("position=false", "to credit the items with their slots' sales"),
                )
    return rows


def _differences(rows: LogRows, places: Codes) -> tuple[bool, bool]:
    """Whether the sales differ between the slots, and whether the items do."""
    table, layout, sizes = rows.table, rows.layout, np.bincount(places)

    def differs(values: Vector) -> bool:
        centred = values - values.mean()
        between = (np.bincount(places, centred) ** 2 / sizes).sum() / (centred.var() or np.inf)
        return bool(scipy.special.chdtrc(len(sizes) - 1, between) < _BEYOND_CHANCE)

    about_items = shapes.item_numbers(table, layout, rows.rounds)
    for name in (
        name for name in listed(layout.item) + listed(layout.categorical) if name in table
    ):
        # An item's mean slot in the even rounds should say nothing about its slot in the odd ones.
        codes, is_even = table.labels(name, blank=True)[0], rows.rounds % 2 == 0
        usual = np.bincount(codes, (places - places.mean()) * is_even) / np.bincount(codes)
        about_items.append(usual[codes] * ~is_even)
    return differs(rows.units), any(map(differs, about_items))


def users(rows: LogRows, found: Findings) -> LogRows:
    layout = rows.layout
    if listed(layout.cluster) or layout.user is not None or "cluster" in layout.off:
        return rows
    keys = listed(layout.round)  # A round's key may be the user and their task.
    for name in (name for name in user_columns() if name in rows.table and [name] != keys):
        with suppress(ValueError):
            ids = optional_ids(rows.table, name)
            known = (of_rounds := ids[first_rows(rows.rounds)])[of_rounds != -1]
            if rows.is_per_round(ids) and _LEAST_USERS <= len(np.unique(known)) < len(known):
                if normalised(name) == normalised(layout.item):
                    continue
                note = (
                    f"Errors allow for the same {name!r} coming back; data.cluster=false does not."
                )
                return found.settle(rows, note, cluster=name)
    return rows


def _spare(rows: LogRows, names: Sequence[str], columns: Sequence[str]) -> Iterator[str]:
    """Those that the table has, and that neither a key nor the model uses."""
    layout = rows.layout
    features = (name.strip() for term in listed(layout.features) for name in factors_of(term))
    used = set(map(normalised, [*layout.labels, *layout.amounts, *features, *columns]))
    return (
        name for name in dict.fromkeys(names) if name in rows.table and normalised(name) not in used
    )
