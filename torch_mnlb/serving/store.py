"""One recommender's part of a database: how it is set, and what it has counted."""

import json
from collections import Counter
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple

import sqlalchemy as sql

from torch_mnlb._staging import PathLike
from torch_mnlb.migrations import schema_1
from torch_mnlb.serving import schema
from torch_mnlb.serving.database import Database, StoreError
from torch_mnlb.serving.schema import recommenders, tests, versions

DAY = 86_400
FIRST_VERSION = 1  # A control group may get this version, so it is never pruned.
# By the version that each of them upgrades.
_MIGRATIONS = {1: schema_1.upgrade}


class Settings(NamedTuple):
    """What holds now. `control` is what the control group of the current `test` gets."""

    version: int
    wait: float
    keep_days: float
    configured: str
    item_table: str | None
    test: int
    share: float
    salt: str
    control: str | None
    state: str
    first_state: str


def _state_of(number: sql.ColumnElement[int] | int) -> sql.ScalarSelect[str]:
    own = versions.c.recommender == recommenders.c.recommender
    return sql.select(versions.c.state).where(own, versions.c.number == number).scalar_subquery()


_SETTINGS = (
    sql.select(*(recommenders.c[name] for name in Settings._fields[:5]))
    .add_columns(tests.c.number, tests.c.share, tests.c.salt, tests.c.control)
    .add_columns(_state_of(recommenders.c.version), _state_of(FIRST_VERSION))
    .where(tests.c.recommender == recommenders.c.recommender)
    .where(recommenders.c.recommender == sql.bindparam("name"))
    .order_by(tests.c.number.desc())
    .limit(1)
)


class Store:
    """Every table has a column `recommender`, whose value here is `name`."""

    def __init__(self, address: PathLike, name: str | None = None, timeout: float = 2.0) -> None:
        if name is not None and not (isinstance(name, str) and name.isprintable() and name):
            raise ValueError(f"name must be some text, such as 'cart', got {name!r:.60}")
        self.database, self.name = Database(address, timeout), name or schema.DEFAULT_NAME
        self.reading, self.writing = self.database.reading, self.database.writing

    def locked(self) -> AbstractContextManager[sql.Connection]:
        """`writing`, while no other process changes this recommender's versions or totals."""
        return self.database.locked(self.name)

    def select(self, *wanted: sql.ColumnElement[object] | sql.Table) -> sql.Select:  # type: ignore[type-arg]
        """The first of `wanted` says from which table."""
        table = wanted[0] if isinstance(wanted[0], sql.Table) else wanted[0].table
        return sql.select(*wanted).where(table.c.recommender == self.name)

    def update(self, table: sql.Table) -> sql.Update:
        return sql.update(table).where(table.c.recommender == self.name)

    def delete(self, table: sql.Table) -> sql.Delete:
        return sql.delete(table).where(table.c.recommender == self.name)

    def insert(self, table: sql.Table) -> sql.Insert:
        return sql.insert(table).values(recommender=self.name)

    def settings(self, connection: sql.Connection | None = None) -> Settings:
        if connection is None:
            with self.reading() as connection:
                return self.settings(connection)
        return Settings(*connection.execute(_SETTINGS, {"name": self.name}).one())

    def counters(self, connection: sql.Connection) -> Counter[str]:
        return Counter(json.loads(connection.scalars(self.select(recommenders.c.counters)).one()))

    def count(self, locked: sql.Connection, added: Mapping[str, float]) -> None:
        counters = self.counters(locked)
        sums = {name: counters[name] + added.get(name, 0) for name in {*counters, *added}}
        locked.execute(self.update(recommenders).values(counters=json.dumps(sums)))

    def names(self) -> list[str]:
        """Of the recommenders in the database, which is upgraded first if it is an older one."""
        if (file := self.database.address.file) is not None and not file.exists():
            return []
        with self.reading() as connection:
            version = self._schema_version(connection)
        if version is None:
            return []
        if version < schema.SCHEMA_VERSION:
            self._upgrade()
        with self.reading() as connection:
            return list(connection.scalars(sql.select(recommenders.c.recommender)))

    def existing(self) -> "Store":
        if self.name not in (names := self.names()):
            others = f" with the name {self.name!r}, only {sorted(names)}" if names else ""
            raise ValueError(f"{self.database.name} has no agent yet{others}; start it with one")
        return self

    def create_tables(self) -> None:
        if (file := self.database.address.file) is not None:
            file.parent.mkdir(parents=True, exist_ok=True)
        with self.database.locked(None) as locked:
            if self._schema_version(locked) is None:  # Another worker may have been first.
                schema.tables.create_all(locked)
                locked.execute(sql.insert(schema.layout), {"schema_version": schema.SCHEMA_VERSION})

    def _upgrade(self) -> None:
        """In one transaction, which a kill undoes. Other workers wait for it, however long."""
        while True:
            try:
                with self.database.locked(None) as locked:
                    while (version := self._schema_version(locked)) in _MIGRATIONS:
                        _MIGRATIONS[version or 0](locked, schema.tables)
                return
            except StoreError as error:
                if not any(
                    word in str(error) for word in ("is locked", "lock timeout", "deadlock")
                ):
                    raise

    def _schema_version(self, connection: sql.Connection) -> int | None:
        if not sql.inspect(connection).has_table(schema.layout.name):
            return None
        found: int = connection.scalars(sql.select(schema.layout.c.schema_version)).one()
        if found > schema.SCHEMA_VERSION:
            raise ValueError(
                f"{self.database.name} has schema version {found}, and this release reads "
                f"{schema.SCHEMA_VERSION}; upgrade torch-mnlb"
            )
        return found
