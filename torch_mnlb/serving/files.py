"""Files in the database. Each piece has its own transaction, so that no page waits for a file.

A new file expires unless a transaction `keep`s it. Its id ends in the number of its pieces.
"""

import secrets
import time
from collections.abc import Iterable

import sqlalchemy as sql

from torch_mnlb.serving.database import StoreError, among
from torch_mnlb.serving.schema import files, pieces
from torch_mnlb.serving.store import DAY, Store

_PIECE = 2**20


class GoneError(StoreError):
    """Another process has deleted it meanwhile, so the work has to start again."""


def write(store: Store, content: bytes) -> str:
    starts = range(0, len(content), _PIECE)
    name = f"{secrets.token_hex(8)}-{len(starts)}"
    for number, start in enumerate(starts):
        with store.writing() as connection:
            if not number:
                connection.execute(
                    store.insert(files), {"id": name, "expires_at": time.time() + DAY}
                )
            elif connection.scalar(store.select(files.c.id).where(_is_new(name))) is None:
                raise GoneError(f"{store.database.name}: a file was deleted while it was written")
            piece = {"file": name, "number": number, "content": content[start : start + _PIECE]}
            connection.execute(sql.insert(pieces), piece)
    return name


def read(store: Store, name: str) -> bytes:
    parts = []
    for number in range(int(name.rpartition("-")[2])):
        wanted = pieces.c.file == name, pieces.c.number == number
        with store.reading() as connection:
            parts.append(connection.scalar(sql.select(pieces.c.content).where(*wanted)))
        if parts[-1] is None:
            raise GoneError(f"{store.database.name}: the file {name} is gone")
    return b"".join(filter(None, parts))


def keep(locked: sql.Connection, store: Store, name: str) -> None:
    if not locked.execute(
        store.update(files).where(_is_new(name)).values(expires_at=None)
    ).rowcount:
        raise GoneError(f"{store.database.name}: a file was deleted before it was used")


def drop(locked: sql.Connection, store: Store, names: Iterable[str | None]) -> None:
    """`sweep` then deletes them."""
    for listed in among(locked, files.c.id, list(filter(None, names))):
        locked.execute(store.update(files).where(listed).values(expires_at=0))


def sweep(store: Store, new_ones_too: bool = False) -> None:
    """Delete the files that were dropped or have expired."""
    due = files.c.expires_at.is_not(None) if new_ones_too else files.c.expires_at < time.time()
    with store.writing() as connection:
        connection.execute(store.update(files).where(due).values(expires_at=0))
        names = connection.scalars(store.select(files.c.id).where(files.c.expires_at == 0)).all()
    for name in names:
        for number in reversed(range(int(name.rpartition("-")[2]))):
            with store.writing() as connection:
                wanted = pieces.c.file == name, pieces.c.number == number
                connection.execute(sql.delete(pieces).where(*wanted))
                if not number:
                    connection.execute(store.delete(files).where(files.c.id == name))


def _is_new(name: str) -> sql.ColumnElement[bool]:
    return (files.c.id == name) & (files.c.expires_at > 0)
