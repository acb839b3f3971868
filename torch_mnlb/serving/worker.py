"""What one process serves from, and how it keeps that up to date without holding up a page."""

import math
import os
import threading
import time
from typing import NamedTuple

from torch_mnlb.serving import files, live_tests
from torch_mnlb.serving.deadlines import Task
from torch_mnlb.serving.item_table import ItemTable
from torch_mnlb.serving.model import Model, OwnCode
from torch_mnlb.serving.store import Settings, Store
from torch_mnlb.serving.versions import Follower, again_if_gone

_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_FOR_A_LOOK = 0.5  # A longer one, as for a large new agent, goes on while the old serves.


class Serving(NamedTuple):
    """`first` is the starting agent, where the control group gets its offers."""

    settings: Settings
    model: Model
    items: ItemTable
    first: Model | None


class Worker:
    """One thread at a time looks at the store, and no page waits for it beyond its deadline."""

    def __init__(self, store: Store, code: OwnCode) -> None:
        self._store, self._code = store, code
        self._process, self._starting = os.getpid(), threading.Lock()
        self._looked = -math.inf, -math.inf
        self._start_again()

    def look(self) -> None:
        """Come up to date now, however long that takes."""
        self._adopt()
        for _ in range(2):  # A look that is under way may have begun before the latest change.
            task, is_new = self._task()
            while not task.wait(self._store.database.timeout):
                self._abandon_if_stuck(task)
            task.result()
            if is_new:
                return

    def look_again(self) -> None:
        self._looked = -math.inf, -math.inf

    def serving(self, now: float, deadline: float, at_once: bool = False) -> Serving:
        """It looks once a second, or `at_once`. The `deadline` is by `time.monotonic`."""
        self._adopt()
        # The caller's clock may stand still or jump, so either of the two counts.
        times, known = (now, time.monotonic()), self._serving
        age = max(abs(times[0] - self._looked[0]), times[1] - self._looked[1])
        if known is not None and age < _SECONDS_BETWEEN_LOOKS and not at_once:
            return known
        self._looked, (task, is_new) = times, self._task()
        patience = deadline - times[1]
        if known is not None and not at_once:
            patience = min(patience / 2, _SECONDS_FOR_A_LOOK) * is_new
        if task.wait(patience):
            try:
                task.result()
            except BaseException:
                self.look_again()
                raise
        elif known is None or at_once:
            raise self._store.database.too_slow()
        return self._serving or self.serving(now, deadline)

    def _adopt(self) -> None:
        """A forked process goes on with its parent's agent, whose draws depend on the process."""
        if self._process != os.getpid():
            self._starting = threading.Lock()
            if self._looking is not None and not self._looking.wait(0):
                self._start_again()  # The agent may be half changed.
            self._process = os.getpid()

    def _start_again(self) -> None:
        self._current, self._first = (Follower(self._store, self._code) for _ in range(2))
        self._serving: Serving | None = None
        self._looking: Task[None] | None = None

    def _task(self) -> tuple[Task[None], bool]:
        """The look that is under way, or else a new one."""
        with self._starting:
            task = self._looking
            if task is not None and not task.wait(0) and not self._abandon_if_stuck(task):
                return task, False
            self._looking = Task(lambda: again_if_gone(self._look))
            return self._looking, True

    def _abandon_if_stuck(self, task: Task[None]) -> bool:
        database = self._store.database
        if is_stuck := task.seconds_in_transaction() > database.timeout:
            database.give_up(task)
        return is_stuck

    def _look(self) -> None:
        settings, known, current = self._store.settings(), self._serving, self._current
        if known is not None and known.settings == settings:
            return
        updates = known.items.updates if known is not None else None
        if known is None or known.settings.item_table != settings.item_table:
            updates = settings.item_table and files.read(self._store, settings.item_table).decode()
        model, first = current.at(settings.state, settings), None
        model.agent.reseed()
        may_be_needed = settings.control is None and model.layout.score is None
        if settings.share and (settings.control == live_tests.START or may_be_needed):
            first = self._first.at(settings.first_state)
            first.agent.reseed()
        else:
            self._first = Follower(self._store, self._code)  # This frees its agent's memory.
        items = ItemTable(model.item_table, updates)
        if known is not None and (known.items.fit, known.items.updates) == (items.fit, updates):
            items = known.items
        self._serving = Serving(settings, model, items, first)
