"""Offers, purchases and refunds, each written in one transaction before it is acknowledged."""

import functools
import re
import secrets
from collections.abc import Mapping
from typing import NamedTuple

import sqlalchemy as sql

from torch_mnlb.data.tables.cells import canonical_text
from torch_mnlb.serving.cells import id_text
from torch_mnlb.serving.packing import Packed, store_item_rows
from torch_mnlb.serving.schema import OfferState, offers, purchases, recommenders
from torch_mnlb.serving.store import Store
from torch_mnlb.serving.visits import shown_in

_BY_TICKET = (
    sql.select(offers.c.id, offers.c.state, offers.c.made_at, offers.c.shown, recommenders.c.wait)
    .where(offers.c.id == sql.bindparam("id"), offers.c.secret == sql.bindparam("secret"))
    .where(offers.c.recommender == sql.bindparam("name"))
    .where(offers.c.recommender == recommenders.c.recommender)
    .with_for_update(of=offers)  # The lock keeps the offer open until the purchase is written.
)
_NEVER_DISPLAYED = OfferState.CANCELLED, OfferState.DROPPED


class _Found(NamedTuple):
    id: int
    state: str
    made_at: float
    shown: str
    wait: float


class _Slot:
    """One item of an offer, with its `purchase` if there is one."""

    def __init__(self, connection: sql.Connection, store: Store, ticket: str, item: object) -> None:
        self.connection, self.offer = connection, _find(connection, store, ticket)
        if self.offer.state in _NEVER_DISPLAYED:
            raise ValueError(f"ticket {ticket!r} was cancelled, so nothing was bought from it")
        shown = shown_in(self.offer.shown)
        names, name = list(map(canonical_text, shown["items"])), id_text(item)
        if name not in names:
            raise ValueError(f"item {name!r:.80} was not offered: ticket {ticket!r} has {names}")
        self.key = {"offer": self.offer.id, "slot": names.index(name)}
        self.reward = shown["rewards"][names.index(name)]
        self.purchase = connection.execute(sql.select(purchases).filter_by(**self.key)).first()
        # An open offer's purchases are booked as it closes.
        self.to_book = {"to_book": None if self.offer.state == OfferState.OPEN else store.name}

    def change(self, **values: float) -> None:
        if any(getattr(self.purchase, name) != value for name, value in values.items()):
            self.connection.execute(
                sql.update(purchases).filter_by(**self.key), values | self.to_book
            )


def add_offer(store: Store, packed: Packed, now: float, facts: Mapping[str, object]) -> str:
    """Returns its ticket, which cannot be guessed from another."""
    secret = secrets.token_hex(8)
    row = {"recommender": store.name, "secret": secret, "state": OfferState.OPEN.value, **facts}
    row |= {"made_at": now, "item_rows": packed.item_rows, "cells": packed.cells}
    with store.writing() as connection:
        store_item_rows(connection, store, packed, now)
        inserted = connection.exec_driver_sql(_insert(connection.dialect.name, *row), row)
        number = inserted.lastrowid if store.database.is_sqlite else inserted.scalar_one()
    return f"{number}-{secret}"


@functools.cache
def _insert(dialect: str, *columns: str) -> str:
    """As plain SQL, which saves a tenth of an offer's time."""
    mark, end = (":{}", "") if dialect == "sqlite" else ("%({})s", " RETURNING id")
    values = ", ".join(map(mark.format, columns))
    return f"INSERT INTO {offers.name} ({', '.join(columns)}) VALUES ({values}){end}"


def record(
    store: Store, ticket: str, item: object, quantity: int, amount: float | None, now: float
) -> bool:
    """Whether it came in time."""
    with store.writing() as connection:
        slot = _Slot(connection, store, ticket, item)
        if (known := slot.purchase) is not None:
            if amount is None:  # Each unit costs what it did.
                amount = known.amount * (quantity / known.quantity)
            slot.change(
                quantity=quantity, amount=amount, refunded=min(known.refunded, max(amount, 0))
            )
            return not known.late
        late = slot.offer.state != OfferState.OPEN or slot.offer.made_at < now - slot.offer.wait
        row = {"recorded_at": now, "late": late, "to_learn": store.name if late else None}
        row |= {
            "quantity": quantity,
            "amount": quantity * slot.reward if amount is None else amount,
        }
        row |= {"refunded": 0, "booked_refund": 0}
        connection.execute(sql.insert(purchases), row | slot.key | slot.to_book)
        return not late


def refund(store: Store, ticket: str, item: object, amount: float | None) -> None:
    with store.writing() as connection:
        slot = _Slot(connection, store, ticket, item)
        if slot.purchase is None:
            raise ValueError(f"item {id_text(item)!r:.80} was not bought with ticket {ticket!r}")
        if amount is not None and amount > (paid := slot.purchase.amount):
            raise ValueError(f"amount must be at most the {paid:g} that was paid, got {amount:g}")
        slot.change(refunded=slot.purchase.amount if amount is None else amount)


def cancel(store: Store, ticket: str) -> None:
    with store.writing() as connection:
        offer = _find(connection, store, ticket)
        if offer.state in _NEVER_DISPLAYED:
            return
        if offer.state != OfferState.OPEN:
            raise ValueError(f"ticket {ticket!r} is closed and counted, too late to cancel")
        if connection.execute(sql.select(purchases).where(purchases.c.offer == offer.id)).first():
            raise ValueError(f"ticket {ticket!r} has a purchase, so it was displayed")
        change = sql.update(offers).where(offers.c.id == offer.id)
        connection.execute(change.values(state=OfferState.CANCELLED.value))


def _find(connection: sql.Connection, store: Store, ticket: str) -> _Found:
    if not isinstance(ticket, str):
        raise TypeError(f"ticket must be the text in offer.ticket, got {ticket!r:.80}")
    if parts := re.fullmatch(r"([0-9]{1,18})-([0-9a-f]{16})", ticket):
        key = {"id": int(parts[1]), "secret": parts[2], "name": store.name}
        if row := connection.execute(_BY_TICKET, key).first():
            return _Found(*row)
    raise ValueError(f"unknown ticket {ticket!r:.80}: it is not this store's, or it was pruned")
