"""The one place that opens transactions, limits how long they wait, and words their errors."""

import os
import time
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TypeVar

import sqlalchemy as sql
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from torch_mnlb._host import Lock
from torch_mnlb._staging import PathLike
from torch_mnlb.serving.addresses import Address
from torch_mnlb.serving.deadlines import Task, current_task

# For all but a page's calls: the longest wait for a lock, and the longest pause while holding one.
_SECONDS_FOR_A_LOCK, _SECONDS_IDLE = 60, 10
_LOCK_KEY = int.from_bytes(b"mnlb")
_MOST_PARAMETERS = 900  # Older SQLite takes no more in one statement.
_Value = TypeVar("_Value")


class StoreError(OSError):
    """The database failed, or did not answer in time. The same call can be made again."""


class Database:
    """A pool of connections, of which each process has its own. `name` has no password."""

    def __init__(self, address: PathLike, timeout: float = 2.0) -> None:
        self.address, self.timeout = Address(os.fspath(address)), timeout
        self.name, self.is_sqlite = self.address.name, self.address.is_sqlite
        self._engine, self._rest_until = self.address.engine(timeout), 0.0
        self._adopt()
        # Otherwise an abandoned store keeps its connections until the garbage collector runs.
        weakref.finalize(self, _close_if_in, os.getpid(), self._engine).atexit = False

    def reading(self) -> AbstractContextManager[sql.Connection]:
        # SQLite takes its snapshot at the first read, which may have to wait like a write.
        return self._transaction("BEGIN", "PRAGMA schema_version")

    def writing(self) -> AbstractContextManager[sql.Connection]:
        return self._transaction("BEGIN IMMEDIATE")

    def locked(self, name: str | None) -> AbstractContextManager[sql.Connection]:
        """`writing`, while no other holds the lock of this name. `None` is the whole database's."""
        key = _LOCK_KEY if name is None else _LOCK_KEY << 32 | zlib.crc32(name.encode())
        return self._transaction("BEGIN IMMEDIATE", lock=key)

    def in_time(self, work: Callable[[], _Value], spent: float = 0.0) -> _Value:
        """The result of `work`, if it comes within the timeout, of which some may be `spent`."""
        task = Task(work)
        if not task.wait(self.timeout - spent):
            self.give_up(task)
            raise self.too_slow()
        return task.result()

    def give_up(self, task: Task[object]) -> None:
        task.give_up()
        if not self.is_sqlite:  # The idle connections may lead to the same frozen server.
            self.close()

    def too_slow(self) -> StoreError:
        return StoreError(f"{self.name}: no answer within the timeout of {self.timeout:g} s")

    def drop_deleted_pages(self) -> None:
        """SQLite keeps them in its write-ahead log. PostgreSQL's own vacuum does this in time."""
        deadline = time.monotonic() + _SECONDS_FOR_A_LOCK
        while self.is_sqlite:
            with self._transaction() as connection:
                if not connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").scalar():
                    return
            if time.monotonic() > deadline:
                raise StoreError(f"{self.name}: a reader keeps the write-ahead log from emptying")
            time.sleep(0.02)

    def close(self) -> None:
        self._leave_the_parents_connections()
        if not self.address.in_memory:
            self._engine.dispose()

    def _adopt(self) -> None:
        is_a_file = self.address.file is not None
        self._gate = Lock(before_a_fork=partial(_close_all, self._engine) if is_a_file else None)
        self._process = os.getpid()

    def _leave_the_parents_connections(self) -> None:
        """A fork from C runs no handler of Python's, so only the process id shows it."""
        if self._process != os.getpid():
            # Closing would end the parent's session with a server. SQLite needs it, though, or it
            # takes the parent's file locks for its own.
            if not self.address.in_memory:
                self._engine.dispose(close=self.is_sqlite)
            self._adopt()

    @contextmanager
    def _transaction(self, *in_sqlite: str, lock: int | None = None) -> Iterator[sql.Connection]:
        task, cause = current_task(), ""
        opening = in_sqlite if self.is_sqlite else [self._opening(lock)]
        # SQLite has one writer and no queue, so long work must leave gaps for the pages.
        rests = self.address.file is not None and task is None and "BEGIN IMMEDIATE" in opening
        if rests:
            time.sleep(max(self._rest_until - time.monotonic(), 0))
        try:
            with self._begun(opening, task) as connection:
                began = time.monotonic()
                try:
                    yield connection
                    if task is not None and task.is_given_up:
                        raise self.too_slow()
                    connection.commit()
                finally:
                    if task is not None:
                        task.note_transaction(False)
            if rests:
                self._rest_until = time.monotonic() + min(time.monotonic() - began, 0.1)
            return
        except SQLAlchemyError as error:
            cause = " ".join(str(getattr(error, "orig", None) or error).split())
        if not self.is_sqlite:  # After a failover, another host is the writable one.
            self.close()
        for secret in filter(None, self.address.secrets):
            cause = cause.replace(secret, "***")
        # Raised outside the handler, it keeps the cause out of tracebacks.
        raise StoreError(f"{self.name}: {cause}")

    def _opening(self, lock: int | None) -> str:
        """PostgreSQL's, in one round trip. Only `SET LOCAL` holds behind a pooler."""
        idle, waiting = round(_SECONDS_IDLE * 1000), _SECONDS_FOR_A_LOCK * 1000
        if current_task() is not None:
            idle = waiting = max(round(self.timeout * 1000), 1)
        return (
            # At a stricter level, a snapshot would be older than the locks that it has waited for.
            "BEGIN ISOLATION LEVEL READ COMMITTED; "
            f"SET LOCAL idle_in_transaction_session_timeout = {idle}; "
            f"SET LOCAL lock_timeout = {waiting}"
        ) + ("" if lock is None else f"; SELECT pg_advisory_xact_lock({lock})")

    def _begun(self, opening: Sequence[str], task: Task[object] | None) -> sql.Connection:
        """It tries again while SQLite is locked, and once if a restart has cut the connection."""
        started, may_reconnect = time.monotonic(), True
        while task is None or not task.is_given_up:
            connection = None
            try:
                connection = self._connection(task)
                for statement in opening:
                    connection.exec_driver_sql(statement).close()
                return connection
            except DBAPIError as error:
                if task is not None:
                    task.note_transaction(True)
                if connection is not None:
                    connection.close()
                waited = time.monotonic() - started
                if error.connection_invalidated and may_reconnect:
                    may_reconnect = False
                elif "is locked" not in str(error.orig) or waited > _SECONDS_FOR_A_LOCK:
                    raise
            time.sleep(min(0.0005 + waited / 10, 0.01))
        raise self.too_slow()

    def _connection(self, task: Task[object] | None) -> sql.Connection:
        self._leave_the_parents_connections()
        if self.address.file is not None:
            with self._gate.held:
                return self._engine.connect()
        connection = self._engine.connect()
        if task is not None and not self.is_sqlite:
            task.note_transaction(True, connection.connection.fileno())
        return connection


def _close_if_in(process: int, engine: sql.Engine) -> None:
    engine.dispose(close=process == os.getpid())


def _close_all(engine: sql.Engine) -> None:
    """A connection to SQLite must not cross a fork, so transactions get a moment to end."""
    assert isinstance(engine.pool, sql.QueuePool)
    deadline = time.monotonic() + _SECONDS_IDLE
    while engine.pool.checkedout() and time.monotonic() < deadline:
        time.sleep(0.001)
    engine.dispose()


def among(
    connection: sql.Connection, column: sql.Column[_Value], values: Sequence[_Value]
) -> Iterator[sql.ColumnElement[bool]]:
    """Conditions that between them say that `column` is one of the `values`."""
    if connection.dialect.name == "sqlite":
        for start in range(0, len(values), _MOST_PARAMETERS):
            yield column.in_(values[start : start + _MOST_PARAMETERS])
    elif values:  # PostgreSQL takes one array much faster than many parameters.
        yield column == sql.any_(sql.literal(values, sql.ARRAY(column.type)))


def insert(connection: sql.Connection, table: sql.Table) -> sqlite.Insert | postgresql.Insert:
    """An insert that can be told what to do about a conflict."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def put_rows(
    connection: sql.Connection, table: sql.Table, rows: Sequence[Sequence[object]]
) -> None:
    """Insert the rows, or replace those with the same key."""
    names, key, adding = table.c.keys(), list(table.primary_key), insert(connection, table)
    if connection.dialect.name == "sqlite":
        given = [dict(zip(names, row, strict=True)) for row in rows]
    else:  # An array for each column makes it one statement, and not one for each row.
        columns = zip(table.c, zip(*rows, strict=True), strict=True)
        arrays = [sql.cast(list(cells), sql.ARRAY(column.type)) for column, cells in columns]
        adding, given = adding.from_select(names, sql.select(*map(sql.func.unnest, arrays))), None
    values = {c.name: adding.excluded[c.name] for c in table.c if not c.primary_key}
    connection.execute(adding.on_conflict_do_update(index_elements=key, set_=values), given)
