"""The versions that one process serves from."""

import math
import os
import time

from torch_mnlb._host import Lock
from torch_mnlb.serving import versions
from torch_mnlb.serving.database import Database
from torch_mnlb.serving.model import Model
from torch_mnlb.serving.settings import Settings, settings_in

_SECONDS_BETWEEN_LOOKS = 1.0


class Worker:
    """Each model is reseeded as it is loaded, and a forked process loads its own."""

    def __init__(self, database: Database) -> None:
        self._database, self._lock, self._process = database, Lock(), os.getpid()
        self._current: tuple[Settings, Model] | None = None
        self._first: Model | None = None
        self.look_again()

    def look_again(self) -> None:
        self._looked = -math.inf, -math.inf

    def current(self, now: float) -> tuple[Settings, Model]:
        with self._lock.held:
            if self._process != os.getpid():
                self._process, self._current, self._first = os.getpid(), None, None
            # The caller's clock may stand still or jump, so either of the two counts.
            times = now, time.monotonic()
            age = max(abs(times[0] - self._looked[0]), times[1] - self._looked[1])
            if self._current is None or age >= _SECONDS_BETWEEN_LOOKS:
                self._current, self._looked = self._latest(), times
            return self._current

    def first(self) -> Model:
        with self._lock.held:
            self._first = self._first or self._load(versions.FIRST)[1]
            return self._first

    def _latest(self) -> tuple[Settings, Model]:
        with self._database.reading() as connection:
            settings = settings_in(connection)
        if self._current is not None and self._current[0].version == settings.version:
            return settings, self._current[1]
        number, model = self._load(None)
        return settings._replace(version=number), model

    def _load(self, number: int | None) -> tuple[int, Model]:
        number, model = versions.load(self._database, number)
        model.agent.reseed()
        return number, model
