"""A live test is a row, with its own share, salt and kind of control."""

import secrets
from typing import Self

import sqlalchemy as sql

from torch_mnlb.serving.database import insert
from torch_mnlb.serving.schema import tests
from torch_mnlb.serving.store import Settings, Store

BASELINE, SCORES, START = "baseline", "scores", "start"
_CONTROLS = {
    BASELINE: "got the shop's own page",
    SCORES: "got the best items by the existing model's scores, and not the shop's own page",
    START: "got the offers of the starting agent, and not the shop's own page",
    None: "has had no offer yet",
}


class LiveTest(int):
    """A test's number, with when and why it began, its `share`, and what its `control` group gets.

    That is "baseline", "scores" or "start", and `None` before the first offer.
    """

    started_at: float
    reason: str
    share: float
    control: str | None

    def __new__(
        cls,
        number: int,
        started_at: float = 0,
        reason: str = "",
        share: float = 0,
        control: str | None = None,
    ) -> Self:
        test = super().__new__(cls, number)
        test.started_at, test.reason, test.share, test.control = started_at, reason, share, control
        return test

    @property
    def description(self) -> str:
        """One sentence on its control group."""
        group = f"the control group, {100 * self.share:g}% of users,"
        return f"In test {self:d} {group} {_CONTROLS[self.control]}."


def listed(connection: sql.Connection, store: Store) -> list[LiveTest]:
    columns = [tests.c[name] for name in ("number", "started_at", "reason", "share", "control")]
    return [
        LiveTest(*row) for row in connection.execute(store.select(*columns).order_by(columns[0]))
    ]


def start(
    connection: sql.Connection,
    store: Store,
    after: int,
    share: float,
    reason: str,
    now: float,
    control: str | None = None,
) -> bool:
    """Begin the test that follows the one `after`, unless another process has just done so."""
    row = {"recommender": store.name, "number": after + 1, "started_at": now, "reason": reason}
    row |= {"share": share, "salt": secrets.token_hex(8), "control": control}
    adding = insert(connection, tests).values(row).on_conflict_do_nothing()
    return connection.execute(adding.returning(tests.c.number)).first() is not None


def start_next(
    locked: sql.Connection, store: Store, reason: str, now: float, share: float | None = None
) -> None:
    while True:
        current = store.settings(locked)
        if start(
            locked, store, current.test, current.share if share is None else share, reason, now
        ):
            return


def settle_control(store: Store, seen: Settings, control: str, now: float) -> None:
    """Make the current test one of this kind of `control`, so that no test mixes two kinds."""
    with store.writing() as connection:
        undecided = tests.c.number == seen.test, tests.c.control.is_(None)
        connection.execute(store.update(tests).where(*undecided).values(control=control))
        current = store.settings(connection)
        if current.test != seen.test or current.control == control:
            return
        # Workers of two releases run side by side for a while, and must not take turns at this.
        if current.control == BASELINE:
            raise ValueError(
                f"the control group of test {current.test} gets the shop's own page, so every "
                "offer needs baseline=; to go on without, call start_test"
            )
        start(connection, store, current.test, current.share, "new control", now, control)
