"""Figures to watch a store by. The learner keeps a history of them, for `report`."""

import json
import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import sqlalchemy as sql

from torch_mnlb import _checks as checks
from torch_mnlb.serving import live_tests
from torch_mnlb.serving.comparison import Comparison, compare
from torch_mnlb.serving.database import StoreError
from torch_mnlb.serving.packing import digests_in
from torch_mnlb.serving.schema import OfferState, history, offers, versions
from torch_mnlb.serving.store import Store
from torch_mnlb.serving.totals import moments_in
from torch_mnlb.serving.visits import shown_in

Figures = dict[str, float]
GAIN = "gain", "gain_lower", "gain_upper"
_RECENT_OFFERS, _LONGEST_LAG = 500, 300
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
    "no_reward_share": ("no_reward", "learned"),
}


class Health(NamedTuple):
    """`reasons` say what is wrong, if it is not `ok`. `lag_seconds` is the learner's."""

    ok: bool
    reasons: list[str]
    lag_seconds: float

    def __bool__(self) -> bool:
        return self.ok


def health(store: Store, now: float) -> Health:
    def look() -> tuple[float, str | None]:
        with store.writing() as connection:  # This takes the locks that an offer would.
            connection.execute(store.update(offers).where(offers.c.id == 0).values(problem=None))
            return lag(connection, store, now), silence(store.counters(connection))

    try:
        waited, alarm = store.database.in_time(look)
    except StoreError as error:
        return Health(False, [f"the database does not answer: {error}"], math.nan)
    reasons = [alarm] if alarm else []
    if waited > _LONGEST_LAG:
        reasons.insert(
            0, f"the learner is {waited:,.0f} s behind; check that `torch-mnlb learn` runs"
        )
    return Health(not reasons, reasons, waited)


def lag(connection: sql.Connection, store: Store, now: float) -> float:
    """For how many seconds the oldest offer that is due has waited to be learned."""
    oldest = sql.select(sql.func.min(offers.c.made_at)).where(offers.c.recommender == store.name)
    states = OfferState.OPEN.value, OfferState.CLOSED.value
    times = [connection.scalar(oldest.where(offers.c.state == state)) for state in states]
    due = now - store.settings(connection).wait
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


def result_of(connection: sql.Connection, store: Store, test: int | None = None) -> Comparison:
    """By default, of the current test."""
    known = live_tests.listed(connection, store)
    if test is not None and checks.integer("test", test) not in known:
        raise ValueError(f"there is no test {test}; there are {known}")
    found = known[-1 if test is None else test - 1]
    return compare(found, *moments_in(connection, store, found))


def snapshot(connection: sql.Connection, store: Store, now: float, waited: float) -> Figures:
    """The counts since the start, and the figures of the moment. `waited` is the lag."""
    counters, result = store.counters(connection), result_of(connection, store)
    figures = {f"count/{name}": float(value) for name, value in counters.items()}
    figures |= {f"{group}_revenue": value for group, value in result.revenue.items()}
    gain = (math.nan,) * 3 if result.cautions else result.gain
    figures |= dict(zip(GAIN, gain, strict=True)) | {"test": int(result.test)}
    figures |= {"time": now, "lag_seconds": waited, "shown_share": _shown_share(connection, store)}
    figures["purchases_stopped"] = float(silence(counters) is not None)
    current = store.select(versions.c.weights).order_by(versions.c.number.desc()).limit(1)
    weights = json.loads(connection.scalars(current).one())
    return figures | {f"weight/{name}": value for name, value in weights.items()}


def since(before: Mapping[str, float], after: Mapping[str, float]) -> Figures:
    """The figures of the snapshot `after`, with rates for the period since the one `before`."""

    def change(name: str) -> float:
        return after.get(f"count/{name}", 0) - before.get(f"count/{name}", 0)

    figures = {name: value for name, value in after.items() if not name.startswith("count/")}
    figures |= {f"offers_{name}": after.get(f"count/{name}", 0) for name in ("learned", "failed")}
    return figures | {k: change(a) / (change(b) or math.nan) for k, (a, b) in _RATES.items()}


def _shown_share(connection: sql.Connection, store: Store) -> float:
    """Of the items that were candidates lately, the share that was shown."""
    last = connection.scalar(sql.select(sql.func.max(offers.c.id))) or 0
    recent = sql.select(offers.c.recommender, offers.c.item_rows, offers.c.shown)
    candidates, shown = set[int](), set[int]()
    for row in connection.execute(recent.where(offers.c.id > last - _RECENT_OFFERS)):
        with suppress(ValueError, TypeError, LookupError):  # The learner reports a bad offer.
            if row.recommender == store.name:
                candidates.update(digests_in(row.item_rows))
                shown.update(digests_in(row.item_rows, shown_in(row.shown)["places"]))
    return len(shown) / len(candidates) if candidates else math.nan


def history_in(connection: sql.Connection, store: Store) -> list[Figures]:
    rows = connection.scalars(store.select(history.c.figures).order_by(history.c.number))
    return [json.loads(row) for row in rows]


def remember(store: Store, now: float, waited: float) -> None:
    """Add a snapshot to the history, unless the last is recent. The older part is thinned out."""
    with store.reading() as connection:
        newest = store.select(history.c.figures).order_by(history.c.number.desc()).limit(1)
        last = json.loads(connection.scalar(newest) or "{}")
        learned = store.counters(connection)["learned"]
        has_grown = learned > _GROWTH_APART * last.get("count/learned", 0)
        if not has_grown and abs(now - last.get("time", -math.inf)) < _SECONDS_APART:
            return
        figures = json.dumps(snapshot(connection, store, now, waited))
    with store.locked() as locked:
        numbers = sorted(locked.scalars(store.select(history.c.number)))
        row = {"number": max(numbers, default=0) + 1, "figures": figures}
        locked.execute(store.insert(history), row)
        if len(numbers) >= _MOST_KEPT:
            thinned = history.c.number.in_(numbers[: len(numbers) // 2 : 2])
            locked.execute(store.delete(history).where(thinned))
