"""Figures to watch a store by. The learner keeps a history of them, for `report`."""

import json
import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

import sqlalchemy as sql

from torch_mnlb.serving.comparison import compare
from torch_mnlb.serving.database import Database
from torch_mnlb.serving.schema import OfferState, history, offers, versions
from torch_mnlb.serving.settings import counters_in, settings_in
from torch_mnlb.serving.totals import moments_in

Figures = dict[str, float]
_RECENT_OFFERS = 500
_SECONDS_APART, _GROWTH_APART, _MOST_KEPT = 300, 1.1, 2000
# So many purchases in a row do not fail to come by chance, even in a slow night.
_MISSED_PURCHASES, _RATE_BEFORE_ANY = 20, 0.02
# Each rate is a period's change in one count, over that in another.
_RATES = {
    "predicted_purchase_rate": ("predicted", "learned"),
    "observed_purchase_rate": ("observed", "learned"),
    "late_share": ("late", "purchases"),
    "unknown_share": ("unknown", "learned"),
    "clipped_share": ("clipped", "learned"),
}


def lag(connection: sql.Connection, now: float) -> float:
    """For how many seconds the oldest offer that is due has waited to be learned."""
    oldest = sql.select(sql.func.min(offers.c.made_at))
    states = OfferState.OPEN.value, OfferState.CLOSED.value
    times = [connection.scalar(oldest.where(offers.c.state == state)) for state in states]
    due = now - settings_in(connection).wait
    return due - min([due, *(time for time in times if time is not None)])


def silence(counters: Counter[str]) -> str | None:
    """A warning, if purchases have stopped arriving."""
    visits, purchases = counters["silence"], counters["purchases"]
    rate = purchases / (counters["visits"] - visits) if purchases else _RATE_BEFORE_ANY
    if visits * rate < _MISSED_PURCHASES:
        return None
    return (
        f"purchases have stopped arriving: none in the last {visits:,.0f} offers. The agent is "
        "learning that nothing sells; check that `record` is called"
    )


def snapshot(connection: sql.Connection, now: float, waited: float) -> Figures:
    """The counts since the start, and the figures of the moment. `waited` is the lag."""
    settings, counters = settings_in(connection), counters_in(connection)
    result = compare(*moments_in(connection, settings.control))
    figures = {f"count/{name}": float(value) for name, value in counters.items()}
    figures |= {f"{group}_revenue": value for group, value in result.revenue.items()}
    gain = (math.nan,) * 3 if result.cautions else result.gain
    figures |= dict(zip(("gain", "gain_lower", "gain_upper"), gain, strict=True))
    figures |= {"time": now, "lag_seconds": waited, "shown_share": _shown_share(connection)}
    figures["purchases_stopped"] = float(silence(counters) is not None)
    current = sql.select(versions.c.weights).where(versions.c.number == settings.version)
    weights = json.loads(connection.scalar(current) or "{}")
    return figures | {f"weight/{name}": value for name, value in weights.items()}


def since(before: Mapping[str, float], after: Mapping[str, float]) -> Figures:
    """The figures of the snapshot `after`, with rates for the period since the one `before`."""

    def change(name: str) -> float:
        return after.get(f"count/{name}", 0) - before.get(f"count/{name}", 0)

    figures = {name: value for name, value in after.items() if not name.startswith("count/")}
    figures |= {f"offers_{name}": after.get(f"count/{name}", 0) for name in ("learned", "failed")}
    return figures | {k: change(a) / (change(b) or math.nan) for k, (a, b) in _RATES.items()}


def _shown_share(connection: sql.Connection) -> float:
    """Of the items that were candidates lately, the share that was shown."""
    recent = sql.select(offers.c.item_names, offers.c.shown).order_by(offers.c.id.desc())
    candidates, shown = set[str](), set[str]()
    for row in connection.execute(recent.limit(_RECENT_OFFERS)):
        with suppress(ValueError, TypeError, LookupError):  # The learner reports a bad offer.
            candidates.update(json.loads(row.item_names))
            shown.update(json.loads(row.shown)["items"])
    return len(shown) / len(candidates) if candidates else math.nan


def history_in(connection: sql.Connection) -> list[Figures]:
    rows = connection.scalars(sql.select(history.c.figures).order_by(history.c.id))
    return [json.loads(row) for row in rows]


def remember(database: Database, now: float, waited: float) -> None:
    """Add a snapshot to the history, unless the last is recent. The older part is thinned out."""
    with database.reading() as connection:
        newest = sql.select(history.c.figures).order_by(history.c.id.desc()).limit(1)
        last = json.loads(connection.scalar(newest) or "{}")
        learned = counters_in(connection)["learned"]
        has_grown = learned > _GROWTH_APART * last.get("count/learned", 0)
        if not has_grown and now < last.get("time", -math.inf) + _SECONDS_APART:
            return
        figures = json.dumps(snapshot(connection, now, waited))
    with database.locked() as locked:
        locked.execute(sql.insert(history).values(figures=figures))
        ids = locked.scalars(sql.select(history.c.id).order_by(history.c.id)).all()
        if len(ids) > _MOST_KEPT:
            locked.execute(sql.delete(history).where(history.c.id.in_(ids[: len(ids) // 2 : 2])))
