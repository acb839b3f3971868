"""The learner. It works outside any lock, and commits only if no other version came first."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeAlias

import sqlalchemy as sql

from torch_mnlb._host import silenced, warn
from torch_mnlb.core.changes import Snapshot
from torch_mnlb.data.tables.small import Columns
from torch_mnlb.serving.cells import from_json
from torch_mnlb.serving.database import among
from torch_mnlb.serving.model import OwnCode
from torch_mnlb.serving.packing import Unpacker, digests_in
from torch_mnlb.serving.people import Person
from torch_mnlb.serving.schema import OfferState, offers, purchases, versions
from torch_mnlb.serving.store import Store
from torch_mnlb.serving.teaching import Answer, Teacher
from torch_mnlb.serving.versions import Follower
from torch_mnlb.serving.visits import shown_in

Row: TypeAlias = sql.Row
_OFFERS_A_VERSION = 5000
_BAD_OFFER = (ValueError, TypeError, LookupError, AttributeError, OverflowError)
_READ = [offers.c[name] for name in ("id", "user_name", "visitor", "context", "shown")]
_READ += [offers.c.item_rows, offers.c.cells]


class Learner:
    """It keeps its agent between passes, and follows what other processes commit."""

    def __init__(self, store: Store, code: OwnCode) -> None:
        self.store, self.code = store, code
        # A pass takes the follower out, so that no other thread or fork finds it half taught.
        self._idle: list[Follower] = []

    def learn(self, now: float) -> int:
        """Learn every closed offer and late purchase, and return how many offers this call did."""
        learned = 0
        while True:
            with self.store.reading() as connection:
                # The version first: whatever changes the offers after this also makes a new one.
                version = self.store.settings(connection).version
                batch = _Pass(connection, self.store)
            if not (batch.closed or batch.late):
                return learned
            follower = Follower(self.store, self.code)
            with suppress(IndexError):
                follower = self._idle.pop()
            settings, model = follower.current()
            if settings.version == version:
                before = Snapshot(model.agent)
                batch.teach(Teacher(model))
                if not follower.commit(before, version, "learned", now, batch.mark):
                    continue
                learned += len(batch.learned)
                batch.warn_of_problems()
            self._idle = [follower]


class _Pass:
    """The offers that wait for the learner, and learned ones that have had a purchase since."""

    def __init__(self, connection: sql.Connection, store: Store) -> None:
        self.store, self.counted = store, Counter[str]()
        self.learned, self.problems = list[int](), dict[int, str]()
        waiting = store.select(*_READ).where(offers.c.state == OfferState.CLOSED.value)
        waiting = waiting.order_by(offers.c.made_at, offers.c.id).limit(_OFFERS_A_VERSION)
        self.closed = connection.execute(waiting).all()
        self.late, self._revised = self._with_late_purchases(connection)
        self._bought = defaultdict[int, list[Row]](list)
        columns = purchases.c.offer, purchases.c.slot, purchases.c.late, purchases.c.to_learn
        for part in among(
            connection, purchases.c.offer, [r.id for r in (*self.closed, *self.late)]
        ):
            for row in connection.execute(sql.select(*columns).where(part)):
                self._bought[row.offer].append(row)
        self._unpacker, digests = Unpacker(), []
        for row in (*self.closed, *self._revised):
            with suppress(*_BAD_OFFER):  # It fails again when its turn comes.
                digests += digests_in(row.item_rows, shown_in(row.shown)["places"])
        self._unpacker.fetch(connection, store, digests)

    def teach(self, teacher: Teacher) -> None:
        teacher.prepare([row.shown for row in (*self.closed, *self._revised)])
        with silenced():  # Whatever there is to say about a record was said when it was offered.
            for rows, lesson in ((self.closed, teacher.learn), (self._revised, teacher.revise)):
                for start in range(0, len(rows), teacher.batch_size):
                    self._in_halves(rows[start : start + teacher.batch_size], lesson)
        failed = self.problems.keys()
        self.learned = [row.id for row in self.closed if row.id not in failed]
        teacher.finish(self.learned, [Person(row.user_name, row.visitor) for row in self.closed])

    def mark(self, locked: sql.Connection) -> None:
        change, version = sql.update(offers), self.store.settings(locked).version
        for part in among(locked, offers.c.id, self.learned):
            locked.execute(
                change.where(part).values(state=OfferState.LEARNED.value, learned_in=version)
            )
        for number, problem in self.problems.items():
            failed = {"state": OfferState.FAILED.value, "problem": ascii(problem)}
            locked.execute(change.where(offers.c.id == number).values(failed))
        bought = (row for rows in self._bought.values() for row in rows)
        if keys := [{"of": row.offer, "at": row.slot} for row in bought if row.to_learn]:
            which = (
                purchases.c.offer == sql.bindparam("of"),
                purchases.c.slot == sql.bindparam("at"),
            )
            locked.execute(sql.update(purchases).where(*which).values(to_learn=None), keys)
        outcomes = {"learned": len(self.learned), "failed": len(self.problems)}
        self.store.count(locked, {**self.counted, **outcomes})

    def warn_of_problems(self) -> None:
        if self.problems:
            number, problem = min(self.problems.items())
            warn(
                f"{len(self.problems)} stored offer(s) could not be learned, and were set aside. "
                f"The first is number {number}: {problem}"
            )

    def _candidates(self, row: Row) -> Columns:
        unpacker, digests = Unpacker(), digests_in(row.item_rows)
        with self.store.reading() as connection:
            unpacker.fetch(connection, self.store, digests)
        return unpacker.columns(digests, row.cells)

    def _with_late_purchases(self, connection: sql.Connection) -> tuple[list[Row], list[Row]]:
        """Those offers, and the ones among them that the current agent has learned."""
        store, rows = self.store, list[Row]()
        bought = sql.select(purchases.c.offer).where(purchases.c.to_learn == store.name)
        ended = offers.c.state.in_([OfferState.LEARNED.value, OfferState.FAILED.value])
        for part in among(connection, offers.c.id, sorted({*connection.scalars(bought)})):
            query = sql.select(*_READ, offers.c.learned_in, ended.label("has_ended")).where(part)
            rows += [
                row for row in connection.execute(query.order_by(offers.c.id)) if row.has_ended
            ]
        by_hand = store.select(versions.c.number).where(
            versions.c.reason.in_(["replaced", "restored"])
        )
        since, rows = max(connection.scalars(by_hand), default=0), rows[:_OFFERS_A_VERSION]
        return rows, [row for row in rows if (row.learned_in or 0) > since]

    def _in_halves(
        self, rows: Sequence[Row], lesson: Callable[[list[Answer]], dict[str, float]]
    ) -> None:
        """If need be, until each offer that cannot be learned stands alone."""
        try:
            self.counted.update(lesson(list(map(self._answer, rows))))
        except _BAD_OFFER as error:
            if len(rows) == 1:
                self.problems[rows[0].id] = f"{type(error).__name__}: {error!s:.300}"
                return
            self._in_halves(rows[: len(rows) // 2], lesson)
            self._in_halves(rows[len(rows) // 2 :], lesson)

    def _answer(self, row: Row) -> Answer:
        shown, bought = shown_in(row.shown), self._bought.get(row.id, ())
        digests = digests_in(row.item_rows, shown["places"])
        return Answer(
            Person(row.user_name, row.visitor),
            shown,
            self._unpacker.columns(digests, row.cells, shown["places"]),
            None if row.context is None else from_json(row.context),
            [purchase.slot for purchase in bought if not purchase.to_learn],
            [purchase.slot for purchase in bought if purchase.to_learn],
            lambda: self._candidates(row),
        )
