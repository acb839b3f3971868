"""Closing the offers that are due, and adding them to totals that outlive them.

A *unit* is what a test assigns to a group: a visitor, a user, or else a single visit.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import sqlalchemy as sql

from torch_mnlb.serving.database import among, put_rows
from torch_mnlb.serving.intervals import Moments
from torch_mnlb.serving.schema import OfferState, group_totals, offers, purchases, unit_totals
from torch_mnlb.serving.store import Store
from torch_mnlb.serving.visits import shown_in

_CLOSED_AT_ONCE = 1000
_OWNERS = offers.c.id, offers.c.unit, offers.c.test, offers.c.control
_ON_CLOSING = {OfferState.OPEN: OfferState.CLOSED, OfferState.CANCELLED: OfferState.DROPPED}


class _Group(NamedTuple):
    test: int
    control: bool


class _Additions:
    """By group: each unit's visits, revenue and purchases, and the sums that need no unit."""

    def __init__(self) -> None:
        self.units = defaultdict[_Group, dict[str, list[float]]](dict)
        self.sums = defaultdict[_Group, dict[str, float]](lambda: defaultdict(float))
        self._by_offer: dict[int, tuple[list[float], dict[str, float]]] = {}

    def note(self, number: int, unit: str | None, test: int, control: bool) -> None:
        group = _Group(test, control)
        own = self.units[group].setdefault(unit or anonymous_unit(number), [0, 0, 0])
        self._by_offer[number] = own, self.sums[group]

    def add_visit(self, number: int, shown: str) -> None:
        own, sums = self._by_offer[number]
        own[0] += 1
        with suppress(ValueError, TypeError, LookupError):  # The learner reports a damaged offer.
            for reward in shown_in(shown)["rewards"]:
                sums["offered_rewards"] += abs(reward)
                sums["offered_squares"] += reward**2
                sums["offered"] += 1

    def add_purchase(self, number: int, paid: float, refunded: float, is_new: bool) -> None:
        own, sums = self._by_offer[number]
        own[1] += paid - refunded
        own[2] += is_new
        sums["refunded"] += refunded


def anonymous_unit(offer: int) -> str:
    return f"#{offer}"


def moments_in(connection: sql.Connection, store: Store, test: int) -> tuple[Moments, Moments]:
    """Of the agent's group and of the control group."""
    query = store.select(group_totals.c.control, group_totals.c.moments)
    rows = connection.execute(query.where(group_totals.c.test == test))
    found = {control: Moments(**json.loads(moments)) for control, moments in rows}
    return found.get(False, Moments()), found.get(True, Moments())


def close_due(store: Store, now: float) -> None:
    """From here on, a purchase from one of these offers is late."""
    closed = _CLOSED_AT_ONCE
    while closed >= _CLOSED_AT_ONCE:
        with store.locked() as locked:
            closed = _close_some(locked, store, now - store.settings(locked).wait)


def _close_some(locked: sql.Connection, store: Store, made_by: float) -> int:
    added, due = _Additions(), {state: list[int]() for state in _ON_CLOSING}
    for state, ids in due.items():
        query = store.select(*_OWNERS, offers.c.shown).where(offers.c.made_at <= made_by)
        query = query.where(offers.c.state == state.value).order_by(offers.c.made_at, offers.c.id)
        # A worker that was paused in `record` holds its row, which can wait for the next pass.
        for *owner, shown in locked.execute(
            query.limit(_CLOSED_AT_ONCE).with_for_update(skip_locked=True)
        ):
            ids.append(owner[0])
            added.note(*owner)  # A user whose page failed counts too, or failing would pay.
            if state == OfferState.OPEN:
                added.add_visit(owner[0], shown)
        for part in among(locked, offers.c.id, ids):
            locked.execute(sql.update(offers).where(part).values(state=_ON_CLOSING[state].value))
    visits = due[OfferState.OPEN]
    changed = sql.select(purchases).where(purchases.c.to_book == store.name)
    bought = list(locked.execute(changed.with_for_update(skip_locked=True)))
    # A join would scan all offers whenever PostgreSQL's statistics are out of date.
    for part in among(locked, offers.c.id, [row.offer for row in bought]):
        for row in locked.execute(sql.select(*_OWNERS).where(part)):
            added.note(*row)
    for part in among(locked, purchases.c.offer, visits):
        bought += locked.execute(sql.select(purchases).where(part))
    for row in bought:
        paid, refunded = row.amount - (row.booked_amount or 0), row.refunded - row.booked_refund
        added.add_purchase(row.offer, paid, refunded, row.booked_amount is None)
    for group, units in added.units.items():
        _add(locked, store, group, units, added.sums[group])
    if bought:
        which = purchases.c.offer == sql.bindparam("of"), purchases.c.slot == sql.bindparam("at")
        booked = {"booked_amount": purchases.c.amount, "booked_refund": purchases.c.refunded}
        marking = sql.update(purchases).where(*which).values(booked).values(to_book=None)
        locked.execute(marking, [{"of": row.offer, "at": row.slot} for row in bought])
    if added.units:
        new = {(row.offer, row.slot): row.late for row in bought if row.booked_amount is None}
        counted = Counter(visits=len(visits), purchases=len(new), late=sum(new.values()))
        counted["silence"] = _more_silence(locked, store, visits, {offer for offer, _ in new})
        store.count(locked, counted)
    return max(map(len, due.values()))


def _add(
    locked: sql.Connection,
    store: Store,
    group: _Group,
    units: Mapping[str, Sequence[float]],
    sums: Mapping[str, float],
) -> None:
    columns = (unit_totals.c[name] for name in ("unit", "visits", "revenue", "purchases"))
    query, known = (
        store.select(*columns).where(unit_totals.c.test == group.test),
        dict[str, list[float]](),
    )
    for part in among(locked, unit_totals.c.unit, list(units)):
        known |= {name: totals for name, *totals in locked.execute(query.where(part))}
    before = np.array([known.get(unit, [0, 0, 0]) for unit in units], float)
    after = before + list(units.values())
    rows = [(store.name, u, group.test, *own) for u, own in zip(units, after.tolist(), strict=True)]
    put_rows(locked, unit_totals, rows)
    old = moments_in(locked, store, group.test)[group.control]
    total = np.array(old) + Moments.of(*after.T) - Moments.of(*before.T) + Moments(**sums)
    new = Moments(*total.tolist())._replace(
        units=old.units + len(units) - len(known),
        most_visits=max(old.most_visits, after[:, 0].max().item()),
    )
    put_rows(locked, group_totals, [(store.name, *group, json.dumps(new._asdict()))])


def _more_silence(locked: sql.Connection, store: Store, ids: list[int], bought: set[int]) -> int:
    """How the number of visits since the last purchase changes, with these further ones."""
    if not bought:
        return len(ids)
    since = next((n for n, number in enumerate(reversed(ids)) if number in bought), 0)
    return since - store.counters(locked)["silence"]
