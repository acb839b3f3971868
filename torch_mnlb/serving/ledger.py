"""Offers and purchases, each written in one transaction before it is acknowledged."""

import json
import re
import secrets
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import orjson
import sqlalchemy as sql

from torch_mnlb.data.tables.cells import canonical_text, text_of
from torch_mnlb.serving.cells import plain_cell
from torch_mnlb.serving.database import Database, among
from torch_mnlb.serving.schema import OfferState, offers, purchases, store, unit_totals
from torch_mnlb.serving.settings import DAY, settings_in
from torch_mnlb.serving.totals import unit_of
from torch_mnlb.serving.visits import Shown, Visit

_Key = TypeVar("_Key")
_PRUNED_AT_ONCE = 900
_INSERT = sql.insert(offers)
_BY_TICKET = (
    sql.select(offers.c.id, offers.c.state, offers.c.made_at, offers.c.shown)
    .add_columns(sql.select(store.c.wait).scalar_subquery())
    .where(offers.c.id == sql.bindparam("id"), offers.c.secret == sql.bindparam("secret"))
    .with_for_update(of=offers)  # The lock keeps the offer open until the purchase is written.
)


class _Found(NamedTuple):
    id: int
    state: str
    made_at: float
    shown: str
    wait: float


def ticket_of(number: object, secret: object) -> str:
    return f"{number}-{secret}"


def add_offer(database: Database, visit: Visit, shown: Shown, facts: Mapping[str, object]) -> str:
    """Returns its ticket, which cannot be guessed from another."""
    secret = secrets.token_hex(8)
    row = {"secret": secret, "state": OfferState.OPEN.value, "user_name": visit.user, **facts}
    row |= {"shown": _as_json(shown), "item_names": _as_json(visit.names)}
    row["candidates"] = _as_json(visit.records)
    with database.one_statement() as connection:
        key = connection.execute(_INSERT, row).inserted_primary_key
    assert key is not None
    return ticket_of(key[0], secret)


def _as_json(content: object) -> str:
    try:
        return orjson.dumps(content).decode()  # This takes a sixth of the time of `json`.
    except TypeError:  # A number beyond 64 bits, or half a character.
        return json.dumps(content)


def record(database: Database, ticket: str, item: object, quantity: int, now: float) -> bool:
    with database.writing() as connection:
        offer = _find(connection, ticket)
        if offer.state == OfferState.CANCELLED:
            raise ValueError(f"ticket {ticket!r} was cancelled, so nothing was bought from it")
        shown: Shown = json.loads(offer.shown)
        names, name = list(map(canonical_text, shown["items"])), text_of(plain_cell(item))
        if canonical_text(name) not in names:
            raise ValueError(f"item {name!r:.80} was not offered: ticket {ticket!r} has {names}")
        slot, is_closed = names.index(canonical_text(name)), offer.state != OfferState.OPEN
        same = (purchases.c.offer == offer.id) & (purchases.c.slot == slot)
        known = connection.execute(sql.select(purchases).where(same)).first()
        amount = {"quantity": quantity, "to_book": is_closed}
        if known is not None:
            if known.quantity != quantity:
                connection.execute(sql.update(purchases).where(same), amount)
            return not known.late
        late = is_closed or offer.made_at < now - offer.wait
        row = {"offer": offer.id, "slot": slot, "recorded_at": now, "late": late, "booked": 0}
        connection.execute(sql.insert(purchases), row | amount | {"reward": shown["rewards"][slot]})
        return not late


def cancel(database: Database, ticket: str) -> None:
    with database.writing() as connection:
        offer = _find(connection, ticket)
        if offer.state not in (OfferState.OPEN, OfferState.CANCELLED):
            raise ValueError(f"ticket {ticket!r} is closed and counted, too late to cancel")
        if connection.execute(sql.select(purchases).where(purchases.c.offer == offer.id)).first():
            raise ValueError(f"ticket {ticket!r} has a purchase, so it was displayed")
        change = sql.update(offers).where(offers.c.id == offer.id)
        connection.execute(change.values(state=OfferState.CANCELLED.value))


def _find(connection: sql.Connection, ticket: str) -> _Found:
    if not isinstance(ticket, str):
        raise TypeError(f"ticket must be the text in offer.ticket, got {ticket!r:.80}")
    if parts := re.fullmatch(r"([0-9]{1,18})-([0-9a-f]{16})", ticket):
        key = {"id": int(parts[1]), "secret": parts[2]}
        if row := connection.execute(_BY_TICKET, key).first():
            return _Found(*row)
    raise ValueError(f"unknown ticket {ticket!r:.80}: it is not this store's, or it was pruned")


def forget(locked: sql.Connection, user: str) -> None:
    """Their offers become anonymous visits."""
    locked.execute(sql.update(offers).where(offers.c.user_name == user).values(user_name=None))
    locked.execute(sql.delete(unit_totals).where(unit_totals.c.unit == unit_of(user, 0)))


def prune(database: Database, now: float) -> None:
    """Delete the old offers that the learner is done with. They stay in the totals."""
    ends = OfferState.LEARNED, OfferState.FAILED, OfferState.CANCELLED
    done = offers.c.state.in_([state.value for state in ends])
    while True:
        with database.locked() as locked:
            old = offers.c.made_at < now - settings_in(locked).keep_days * DAY
            query = sql.select(offers.c.id).where(done, old).limit(_PRUNED_AT_ONCE)
            if not (ids := locked.scalars(query).all()):
                return
            _delete(locked, offers.c.id, ids)
            _delete(locked, purchases.c.offer, ids)
            _delete(locked, unit_totals.c.unit, [unit_of(None, number) for number in ids])


def _delete(locked: sql.Connection, column: sql.Column[_Key], keys: Sequence[_Key]) -> None:
    for listed in among(locked, column, keys):
        locked.execute(sql.delete(column.table).where(listed))
