"""Closing the offers that are due, and adding them to totals that outlive them."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sql

from torch_mnlb.serving.comparison import Moments
from torch_mnlb.serving.database import Database, among, put_rows
from torch_mnlb.serving.schema import OfferState, group_totals, offers, purchases, unit_totals
from torch_mnlb.serving.settings import count, counters_in, settings_in

_CLOSED_AT_ONCE = 2000
_OWNERS = sql.select(offers.c.id, offers.c.user_name, offers.c.share, offers.c.control)


class _Unit(NamedTuple):
    name: str
    share: float
    control: bool


def unit_of(user: str | None, offer: int) -> str:
    """A user's totals outlive their offers, so they go by a hash of the name."""
    return (
        f"#{offer}" if user is None else hashlib.blake2b(user.encode(), digest_size=12).hexdigest()
    )


def moments_in(connection: sql.Connection, share: float) -> tuple[Moments, Moments]:
    """Of the agent's group and of the control group, while that had this `share`."""
    query = sql.select(group_totals.c.control, group_totals.c.moments)
    rows = connection.execute(query.where(group_totals.c.share == share))
    found = {control: Moments(**json.loads(moments)) for control, moments in rows}
    return found.get(False, Moments()), found.get(True, Moments())


def close_due(database: Database, now: float) -> None:
    """From here on, a purchase from one of these offers is late."""
    closed = _CLOSED_AT_ONCE
    while closed == _CLOSED_AT_ONCE:
        with database.locked() as locked:
            closed = _close_some(locked, now - settings_in(locked).wait)


def _close_some(locked: sql.Connection, made_by: float) -> int:
    query = _OWNERS.where(offers.c.state == OfferState.OPEN.value, offers.c.made_at <= made_by)
    query = query.order_by(offers.c.made_at, offers.c.id).limit(_CLOSED_AT_ONCE)
    units = _units_of(locked, query.with_for_update())
    due = list(units)
    bought = list(locked.execute(sql.select(purchases).where(purchases.c.to_book == sql.true())))
    # A join would scan all offers whenever PostgreSQL's statistics are out of date.
    for part in among(locked, offers.c.id, [row.offer for row in bought]):
        units |= _units_of(locked, _OWNERS.where(part))
    for part in among(locked, offers.c.id, due):
        locked.execute(sql.update(offers).where(part).values(state=OfferState.CLOSED.value))
    for part in among(locked, purchases.c.offer, due):
        bought += locked.execute(sql.select(purchases).where(part))
    if not due and not bought:
        return 0
    added = defaultdict[_Unit, list[float]](lambda: [0, 0, 0])  # Visits, revenue and purchases.
    for number in due:
        added[units[number]][0] += 1
    for row in bought:
        amounts = added[units[row.offer]]
        amounts[1] += (row.quantity - row.booked) * row.reward
        amounts[2] += not row.booked
    _add(locked, list(added), np.array(list(added.values())))
    _mark_booked(locked, [{"of": row.offer, "at": row.slot, "now": row.quantity} for row in bought])
    new = [row for row in bought if not row.booked]
    counted = {"visits": len(due), "purchases": len(new), "late": sum(row.late for row in new)}
    count(locked, counted | {"silence": _more_silence(locked, due, {row.offer for row in bought})})
    return len(due)


def _units_of(locked: sql.Connection, owners: sql.Executable) -> dict[int, _Unit]:
    rows = locked.execute(owners)
    return {n: _Unit(unit_of(user, n), share, control) for n, user, share, control in rows}


def _add(locked: sql.Connection, units: Sequence[_Unit], added: np.ndarray) -> None:
    known: dict[tuple[str, float], list[float]] = {}
    for part in among(locked, unit_totals.c.unit, [unit.name for unit in units]):
        rows = locked.execute(sql.select(unit_totals).where(part))
        known |= {(name, share): totals for name, share, *totals in rows}
    before = np.array([known.get(unit[:2], (0, 0)) for unit in units], float)
    after = before + added[:, :2]
    totals = [(*unit[:2], *both) for unit, both in zip(units, after.tolist(), strict=True)]
    put_rows(locked, unit_totals, totals)
    is_new = [unit[:2] not in known for unit in units]
    changes = np.column_stack([is_new, added[:, 2], _powers(after) - _powers(before)])
    for share, control in {unit[1:] for unit in units}:
        own = [unit[1:] == (share, control) for unit in units]
        sums = np.array(moments_in(locked, share)[control]) + changes[own].sum(0)
        moments = json.dumps(Moments(*sums.tolist())._asdict())
        put_rows(locked, group_totals, [(share, control, moments)])


def _powers(totals: np.ndarray) -> np.ndarray:
    visits, revenue = totals.T
    return np.column_stack([visits, revenue, visits**2, visits * revenue, revenue**2])


def _mark_booked(locked: sql.Connection, rows: list[dict[str, int]]) -> None:
    """One whose quantity has changed again meanwhile stays to be booked."""
    if rows:
        which = purchases.c.offer == sql.bindparam("of"), purchases.c.slot == sql.bindparam("at")
        now = sql.bindparam("now", type_=sql.Integer)
        change = sql.update(purchases).where(*which)
        locked.execute(change.values(booked=now, to_book=purchases.c.quantity != now), rows)


def _more_silence(locked: sql.Connection, ids: list[int], with_purchases: set[int]) -> float:
    """How the number of visits since the last purchase changes, with these further ones."""
    if not with_purchases:
        return len(ids)
    since = next((n for n, number in enumerate(reversed(ids)) if number in with_purchases), 0)
    return since - counters_in(locked)["silence"]
