"""The agent's versions, each a whole file in the usual format."""

import json
from typing import Self

import sqlalchemy as sql

from torch_mnlb.core.storage import from_bytes, to_bytes
from torch_mnlb.serving.database import Database
from torch_mnlb.serving.model import Model
from torch_mnlb.serving.schema import store, versions
from torch_mnlb.serving.settings import DAY, settings_in

FIRST = 1  # The control group gets this version, so it is never pruned.
_NEWEST_KEPT, _HOUR = 10, 3600


class Version(int):
    """A version's number, with when and why it was made, and its agent's `rounds`."""

    made_at: float
    reason: str
    rounds: int

    def __new__(cls, number: int, made_at: float = 0, reason: str = "", rounds: int = 0) -> Self:
        version = super().__new__(cls, number)
        version.made_at, version.reason, version.rounds = made_at, reason, rounds
        return version


def listed(connection: sql.Connection) -> list[Version]:
    columns = versions.c.number, versions.c.made_at, versions.c.reason, versions.c.rounds
    return [Version(*row) for row in connection.execute(sql.select(*columns).order_by(columns[0]))]


def stored(connection: sql.Connection, number: int | None = None) -> tuple[int, bytes]:
    """The number and the file of this version, or else of the current one."""
    wanted = sql.select(store.c.version).scalar_subquery() if number is None else number
    query = sql.select(versions.c.number, versions.c.agent).where(versions.c.number == wanted)
    if (row := connection.execute(query).first()) is None:
        raise ValueError(f"there is no version {number}; there are {listed(connection)}")
    return row.number, row.agent


def opened(number: int, file: bytes) -> Model:
    return Model(from_bytes(file, f"version {number} of the store's agent"))


def load(database: Database, number: int | None = None) -> tuple[int, Model]:
    with database.reading() as connection:
        number, file = stored(connection, number)
    return number, opened(number, file)


def packed(model: Model) -> dict[str, object]:
    """For `add`. Packing takes time, which is better spent outside the lock."""
    weights = json.dumps(model.weights())
    return {"rounds": model.rounds, "weights": weights, "agent": to_bytes(model.agent)}


def add(locked: sql.Connection, content: dict[str, object], reason: str, now: float) -> int:
    """Make this the current version, and prune the older ones."""
    settings = settings_in(locked)
    number = settings.version + 1
    row = content | {"number": number, "made_at": now, "reason": reason}
    locked.execute(sql.insert(versions), row)
    locked.execute(sql.update(store).values(version=number))
    if stale := _stale(listed(locked), now, settings.keep_days * DAY):
        locked.execute(sql.delete(versions).where(versions.c.number.in_(stale)))
    return number


def _stale(known: list[Version], now: float, longest: float) -> list[int]:
    """All but the newest, those put in by hand, and the first of each recent hour and each day."""
    recent = [version for version in known if version.made_at > now - longest]
    of_today = [version for version in recent if version.made_at > now - DAY]
    kept = {FIRST, known[-1], *recent[-_NEWEST_KEPT:]}
    kept.update(version for version in recent if version.reason in ("replaced", "restored"))
    for period, among in ((DAY, recent), (_HOUR, of_today)):
        kept.update({version.made_at // period: version for version in reversed(among)}.values())
    return [int(version) for version in known if version not in kept]


def forget_in_older(database: Database, current: int, user: int) -> None:
    """Remove the user from earlier versions too, so that no `restore` brings them back."""
    with database.reading() as connection:
        older = [int(version) for version in listed(connection) if version < current]
    for number in older:
        with database.locked() as locked:
            if number in listed(locked) and (model := opened(*stored(locked, number))).spec.users:
                model.agent.forget_users(user)
                change = sql.update(versions).where(versions.c.number == number)
                locked.execute(change.values(agent=to_bytes(model.agent)))
