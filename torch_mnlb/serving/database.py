"""The one place that connects, opens transactions, and words a database's errors."""

import os
import re
import sqlite3
import time
import weakref
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TypeVar

import sqlalchemy as sql
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from torch_mnlb._host import Lock, require
from torch_mnlb._staging import PathLike

_SECONDS_TO_CONNECT, _SECONDS_FOR_A_LOCK = 10, 60
_LOCK_KEY = int.from_bytes(b"mnlb")
_MOST_PARAMETERS = 900  # Older SQLite takes no more in one statement.
_Value = TypeVar("_Value")


class StoreError(OSError):
    """The database failed. The same call can be made again."""


class Database:
    """One connection, which threads take turns at. `name` is the URL without its password."""

    def __init__(self, address: PathLike) -> None:
        url = _parsed(os.fspath(address))
        hidden = [key for key in url.query if "password" in key.lower() or key.lower() == "pwd"]
        self.name = url.difference_update_query(hidden).render_as_string(hide_password=True)
        self._secrets = [str(text) for text in (url.password, *map(url.query.get, hidden)) if text]
        self.is_sqlite = url.get_backend_name() == "sqlite"
        in_memory = self.is_sqlite and url.database in (None, "", ":memory:")
        self.file = None
        if self.is_sqlite and not in_memory:
            self.file = Path(str(url.database)).expanduser().absolute()
        self._engine = _sqlite(self.file) if self.is_sqlite else _postgres(url)
        # A connection must not cross a fork. Both processes open a new one when they need it.
        self._turn = Lock(before_a_fork=None if in_memory else self._engine.dispose)
        # Otherwise an abandoned store keeps its connection until the garbage collector runs.
        weakref.finalize(self, self._engine.dispose).atexit = False

    def reading(self) -> AbstractContextManager[sql.Connection]:
        return self._transaction("BEGIN" if self.is_sqlite else None)

    def one_statement(self) -> AbstractContextManager[sql.Connection]:
        return self._transaction(None)

    def writing(self) -> AbstractContextManager[sql.Connection]:
        # In SQLite, a transaction that reads first may be refused the lock without any wait.
        return self._transaction("BEGIN IMMEDIATE" if self.is_sqlite else None)

    def locked(self) -> AbstractContextManager[sql.Connection]:
        """`writing`, while no other process is `locked`. The lock ends with its holder."""
        if self.is_sqlite:
            return self.writing()
        return self._transaction(f"SELECT pg_advisory_xact_lock({_LOCK_KEY})")

    def drop_deleted_pages(self) -> None:
        """SQLite keeps them in its write-ahead log. PostgreSQL's own vacuum does this in time."""
        if self.is_sqlite:
            with self._transaction("PRAGMA wal_checkpoint(TRUNCATE)"):
                pass

    def close(self) -> None:
        with self._turn.held:
            self._engine.dispose()

    @contextmanager
    def _transaction(self, opening: str | None) -> Iterator[sql.Connection]:
        cause = ""
        try:
            with self._turn.held, self._engine.begin() as connection:
                if opening is not None:
                    connection.exec_driver_sql(opening).close()
                yield connection
                return
        except SQLAlchemyError as error:
            cause = " ".join(str(getattr(error, "orig", None) or error).split())
        for secret in self._secrets:
            cause = cause.replace(secret, "***")
        # Raised outside the handler, it keeps the cause out of tracebacks.
        raise StoreError(f"{self.name}: {cause}")


def among(
    connection: sql.Connection, column: sql.Column[_Value], values: Sequence[_Value]
) -> Iterator[sql.ColumnElement[bool]]:
    """Conditions that between them say that `column` is one of the `values`."""
    if connection.dialect.name == "sqlite":
        for start in range(0, len(values), _MOST_PARAMETERS):
            yield column.in_(values[start : start + _MOST_PARAMETERS])
    elif values:  # PostgreSQL takes one array much faster than many parameters
        yield column == sql.any_(sql.literal(values, sql.ARRAY(column.type)))


def put_rows(
    connection: sql.Connection, table: sql.Table, rows: Sequence[Sequence[object]]
) -> None:
    """Insert the rows, or replace those with the same key."""
    names, key = table.c.keys(), list(table.primary_key)
    insert: sqlite.Insert | postgresql.Insert
    if connection.dialect.name == "sqlite":
        insert, given = sqlite.insert(table), [dict(zip(names, row, strict=True)) for row in rows]
    else:  # An array for each column makes it one statement, and not one for each row.
        columns = zip(table.c, zip(*rows, strict=True), strict=True)
        arrays = [sql.cast(list(cells), sql.ARRAY(column.type)) for column, cells in columns]
        selected = sql.select(*map(sql.func.unnest, arrays))
        insert, given = postgresql.insert(table).from_select(names, selected), None
    values = {c.name: insert.excluded[c.name] for c in table.c if not c.primary_key}
    connection.execute(insert.on_conflict_do_update(index_elements=key, set_=values), given)


def _parsed(address: str) -> sql.URL:
    """No error in here may quote the address, which can hold a password."""
    if "://" not in address and not re.search(r":.*@|password=", address[2:]):
        return sql.URL.create("sqlite", database=address)
    try:
        url = sql.make_url(address)
    except (ArgumentError, ValueError):
        url = sql.URL.create("unreadable")
    backend = url.get_backend_name()
    is_torn = backend != "sqlite" and "@" in f"{url.host}{url.database}{url.query}"
    if backend not in ("sqlite", "postgresql", "postgres") or is_torn:
        raise ValueError(
            "the store must be sqlite:///file.db or postgresql://user:password@host/database, "
            "with any @ in the password written as %40"
        )
    return url


def _sqlite(file: Path | None) -> sql.Engine:
    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(
            file or ":memory:", _SECONDS_FOR_A_LOCK, isolation_level=None, check_same_thread=False
        )
        _use_write_ahead_log(connection)
        connection.executescript("PRAGMA synchronous=FULL; PRAGMA secure_delete=ON")
        return connection

    pool = sql.StaticPool
    return sql.create_engine("sqlite://", creator=connect, poolclass=pool, hide_parameters=True)


def _use_write_ahead_log(connection: sqlite3.Connection) -> None:
    """Readers then block no writer. The switch does not wait for other processes, so we do."""
    deadline = time.monotonic() + _SECONDS_TO_CONNECT
    while True:
        try:
            connection.execute("PRAGMA journal_mode=WAL").close()
            return
        except sqlite3.OperationalError as error:
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def _postgres(url: sql.URL) -> sql.Engine:
    if "+" not in url.drivername:
        require("psycopg", "postgres")
        url = url.set(drivername="postgresql+psycopg")
    url = url.set(query={"connect_timeout": str(_SECONDS_TO_CONNECT), **url.query})
    # The ping finds a connection that a restart has cut, before a call could fail on it.
    return sql.create_engine(url, pool_size=1, pool_pre_ping=True, hide_parameters=True)
