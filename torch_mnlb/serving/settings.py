"""The store's one row: how it is set, and what it has counted."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import sqlalchemy as sql

from torch_mnlb.serving.schema import store

DEFAULTS = {"wait": 1800.0, "control": 0.05, "keep_days": 90.0}
DAY = 86_400


class Settings(NamedTuple):
    version: int
    wait: float
    control: float
    keep_days: float


_SETTINGS = sql.select(*(store.c[name] for name in Settings._fields))


def settings_in(connection: sql.Connection) -> Settings:
    return Settings(*connection.execute(_SETTINGS).one())


def counters_in(connection: sql.Connection) -> Counter[str]:
    return Counter(json.loads(connection.execute(sql.select(store.c.counters)).scalar_one()))


def count(locked: sql.Connection, added: Mapping[str, float]) -> None:
    counters = counters_in(locked)
    sums = {name: counters[name] + added.get(name, 0) for name in {*counters, *added}}
    locked.execute(sql.update(store).values(counters=json.dumps(sums)))
