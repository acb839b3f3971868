"""An offer's candidates in little room.

What an item keeps from one request to the next is stored once, as an *item row* under the digest of
its cells. An offer holds its candidates' digests, and the columns that change with each request.
"""

import hashlib
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np
import sqlalchemy as sql

from torch_mnlb.data.tables.small import Columns
from torch_mnlb.serving.cells import from_json, to_json
from torch_mnlb.serving.database import among, insert
from torch_mnlb.serving.schema import item_rows
from torch_mnlb.serving.store import DAY, Store

NAMES = ""  # The title of the column of the items' names.
_MOST_BYTES_REMEMBERED = 2**25
_DIGEST = np.dtype("<i8")


class _Row(NamedTuple):
    cells: tuple[object, ...]
    digest: int
    changed: Collection[str] = ()  # The columns that were new when the item last came.


class Packed(NamedTuple):
    item_rows: bytes
    cells: str
    new: dict[int, str]  # By digest, the item rows that the store may lack.


class Packer:
    """It remembers which item rows this process has stored today."""

    def __init__(self) -> None:
        self._varying = set[str]()
        self._start_again(0)

    def pack(self, columns: Columns, varying: Collection[str], now: float) -> Packed:
        """`varying` are columns that are known to change. It finds the others by itself."""
        if now // DAY != self._day or self._bytes > _MOST_BYTES_REMEMBERED:
            self._start_again(now // DAY)
        own = {k: of for k, of in columns.items() if k in self._varying or k in varying}
        titles = tuple(title for title in columns if title not in own)
        known, stored = self._rows.setdefault(titles, {}), self._stored
        digests, new, changed_twice = [], dict[int, str](), Counter[str]()
        rows = zip(*(columns[title] for title in titles), strict=True)
        for name, cells in zip(columns[NAMES], rows, strict=True):
            row = known.get(name)
            if row is None or row.cells != cells or row.digest not in stored:
                text = to_json(dict(zip(titles, cells, strict=True)))
                digest = _digest(text)
                changed = (
                    () if row is None or row.digest == digest else _changed(titles, row, cells)
                )
                changed_twice.update(title for title in changed if row and title in row.changed)
                self._bytes += len(text) * (row is None)
                row = known[name] = _Row(cells, digest, changed)
                if digest not in stored:
                    new[digest] = text
            elif row.changed:
                known[name] = _Row(cells, row.digest)
            digests.append(row.digest)
        self._varying.update(k for k, count in changed_twice.items() if 20 * count >= len(digests))
        return Packed(np.array(digests, _DIGEST).tobytes(), to_json(own), new)

    def note_stored(self, packed: Packed) -> None:
        self._stored.update(packed.new)
        self._bytes += 100 * len(packed.new)

    def _start_again(self, day: float) -> None:
        self._rows: dict[tuple[str, ...], dict[object, _Row]] = {}
        self._stored, self._day, self._bytes = set[int](), day, 0


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), signed=True)


def _changed(titles: Sequence[str], row: _Row, cells: Sequence[object]) -> set[str]:
    # NaN is an empty cell, and so no change from another NaN.
    pairs = zip(titles, row.cells, cells, strict=True)
    return {title for title, old, new in pairs if old != new and (old == old or new == new)}


def store_item_rows(connection: sql.Connection, store: Store, packed: Packed, now: float) -> None:
    if packed.new:
        adding = insert(connection, item_rows).values(recommender=store.name, used_at=now)
        key, is_later = list(item_rows.primary_key), item_rows.c.used_at < now
        marking = adding.on_conflict_do_update(
            index_elements=key, set_={"used_at": now}, where=is_later
        )
        # In one order, so that two workers cannot wait for each other.
        rows = [{"digest": digest, "cells": text} for digest, text in sorted(packed.new.items())]
        connection.execute(marking, rows)


class Unpacker:
    """For some stored offers, of which it first has to `fetch` the item rows."""

    def __init__(self) -> None:
        self._rows: dict[int, dict[str, object]] = {}
        self._sizes: dict[int, int] = {}

    def fetch(self, connection: sql.Connection, store: Store, digests: Iterable[int]) -> None:
        if sum(self._sizes.values()) > _MOST_BYTES_REMEMBERED // 4:
            self._rows, self._sizes = {}, {}
        query = store.select(item_rows.c.digest, item_rows.c.cells)
        for listed in among(connection, item_rows.c.digest, list({*digests} - self._rows.keys())):
            for digest, text in connection.execute(query.where(listed)):
                self._rows[digest], self._sizes[digest] = from_json(text), len(text)

    def bytes_of(self, digests: Iterable[int]) -> int:
        return sum(self._sizes.get(digest, 0) for digest in digests)

    def columns(
        self, digests: Sequence[int], cells: str, places: Sequence[int] | None = None
    ) -> Columns:
        """Of the candidates at `places`, which have these `digests`, or else of all."""
        own = cast(Columns, from_json(cells))
        if places is not None:
            own = {title: [column[place] for place in places] for title, column in own.items()}
        rows = [self._rows[digest] for digest in digests]
        shared = (
            zip(rows[0], zip(*map(dict.values, rows), strict=True), strict=True) if rows else ()
        )
        return {NAMES: []} | {title: list(column) for title, column in shared} | own


def digests_in(stored: bytes, places: Sequence[int] | None = None) -> list[int]:
    digests: list[int] = np.frombuffer(stored, _DIGEST).tolist()
    return [digests[place] for place in places] if digests and places is not None else digests
