"""Deleting what is older than `keep_days`. It stays in the totals."""

import sqlalchemy as sql

from torch_mnlb.serving import files, states, versions
from torch_mnlb.serving.database import among
from torch_mnlb.serving.schema import (
    OfferState,
    item_rows,
    offers,
    purchases,
    recommenders,
    unit_totals,
    versions as version_rows,
)
from torch_mnlb.serving.store import DAY, Store
from torch_mnlb.serving.totals import anonymous_unit

_AT_ONCE = 900
_ENDS = OfferState.LEARNED, OfferState.FAILED, OfferState.DROPPED
_VERSIONS_BETWEEN_CLEAN_UPS = 10


def prune(store: Store, now: float) -> None:
    with store.locked() as locked:
        trusted, settings = _trusted_time(locked, store, now), store.settings(locked)
        longest = settings.keep_days * DAY
        stale = versions.stale(versions.listed(locked, store), trusted, longest)
        for listed in among(locked, version_rows.c.number, stale):
            locked.execute(store.delete(version_rows).where(listed))
        if len(stale) > 1 or (stale and not settings.version % _VERSIONS_BETWEEN_CLEAN_UPS):
            states.remove_unused(locked, store)
    while _prune_offers(store, trusted - longest) == _AT_ONCE:
        pass
    while _prune_item_rows(store, trusted - longest) == _AT_ONCE:
        pass
    files.sweep(store)


def _trusted_time(locked: sql.Connection, store: Store, now: float) -> float:
    """`now`, as far as something else bears it out, so that a wrong clock deletes next to nothing.

    A jump of the clock counts as a day at most, until a hundredth of all offers come from after it.
    """
    clocks = recommenders.c.last_pass, recommenders.c.trusted_time
    last_pass, trusted = locked.execute(store.select(*clocks)).one()
    trusted += min(2 * max(now - last_pass, 0), DAY)
    first, last = (
        locked.scalar(sql.select(end(offers.c.id))) for end in (sql.func.min, sql.func.max)
    )
    if last is not None:
        witness = sql.select(offers.c.made_at).where(offers.c.id <= last - (last - first) // 100)
        trusted = max(
            trusted, locked.scalars(witness.order_by(offers.c.id.desc()).limit(1)).one() + DAY
        )
    trusted = min(trusted, now)
    locked.execute(store.update(recommenders).values(last_pass=now, trusted_time=trusted))
    return float(trusted)


def _prune_offers(store: Store, before: float) -> int:
    old = offers.c.state.in_([state.value for state in _ENDS]), offers.c.made_at < before
    query = store.select(offers.c.id).where(*old).limit(_AT_ONCE).with_for_update(skip_locked=True)
    with store.locked() as locked:
        if not (ids := set(locked.scalars(query))):
            return 0
        # A purchase or a refund that has just come must reach the totals first.
        ids -= {
            *locked.scalars(sql.select(purchases.c.offer).where(purchases.c.to_book == store.name))
        }
        for listed in among(locked, offers.c.id, list(ids)):
            locked.execute(sql.delete(offers).where(listed))
        for listed in among(locked, unit_totals.c.unit, list(map(anonymous_unit, ids))):
            locked.execute(store.delete(unit_totals).where(listed))
    return len(ids)


def _prune_item_rows(store: Store, before: float) -> int:
    """A worker marks a row as used once a day, so one that is two days older is in no offer."""
    with store.locked() as locked:
        oldest = sql.select(sql.func.min(offers.c.made_at)).where(
            offers.c.recommender == store.name
        )
        times = [locked.scalar(oldest.where(offers.c.state == state.value)) for state in OfferState]
        unused = item_rows.c.used_at < min([before, *filter(None, times)]) - 2 * DAY
        digests = locked.scalars(
            store.select(item_rows.c.digest).where(unused).limit(_AT_ONCE)
        ).all()
        for listed in among(locked, item_rows.c.digest, digests):
            locked.execute(store.delete(item_rows).where(listed, unused))
    return len(digests)
