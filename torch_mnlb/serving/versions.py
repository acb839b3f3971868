"""The agent's numbered versions: making the next one, going back, and thinning them out."""

import json
from collections.abc import Callable
from itertools import islice
from typing import Self, TypeVar

import sqlalchemy as sql

from torch_mnlb._host import one_thread_if_forked
from torch_mnlb.agents import Agent
from torch_mnlb.agents.any_agent import head_of
from torch_mnlb.core.changes import Snapshot
from torch_mnlb.data.description import Description
from torch_mnlb.migrations.schema_1 import without_categories
from torch_mnlb.serving import files, states
from torch_mnlb.serving.keys import described
from torch_mnlb.serving.model import Model, OwnCode
from torch_mnlb.serving.schema import recommenders, versions
from torch_mnlb.serving.store import DAY, FIRST_VERSION, Settings, Store

_NEWEST_KEPT, _HOUR = 10, 3600
_MOST_WEIGHTS = 50  # They are for plots.
_TRIES = 5
_Result = TypeVar("_Result")


class Version(int):
    """A version's number, with when and why it was made, and its agent's `rounds`."""

    made_at: float
    reason: str
    rounds: int

    def __new__(cls, number: int, made_at: float = 0, reason: str = "", rounds: int = 0) -> Self:
        version = super().__new__(cls, number)
        version.made_at, version.reason, version.rounds = made_at, reason, rounds
        return version


def listed(connection: sql.Connection, store: Store) -> list[Version]:
    columns = versions.c.number, versions.c.made_at, versions.c.reason, versions.c.rounds
    return [
        Version(*row) for row in connection.execute(store.select(*columns).order_by(columns[0]))
    ]


def states_by_number(connection: sql.Connection, store: Store) -> dict[int, str]:
    query = store.select(versions.c.number, versions.c.state).order_by(versions.c.number)
    return {row.number: row.state for row in connection.execute(query)}


def again_if_gone(work: Callable[[], _Result]) -> _Result:
    """Another process may delete a file, after the row that names it was read."""
    for _ in range(_TRIES - 1):
        try:
            return work()
        except files.GoneError:
            continue
    return work()


class Follower:
    """A model in memory, which can be brought up to date, and can become the next version."""

    def __init__(self, store: Store, code: OwnCode) -> None:
        self.store, self.code = store, code
        self._checkout = states.Checkout(store, code.encoder)
        self._model: Model | None = None
        self._made_from: list[object] = []

    def current(self) -> tuple[Settings, Model]:
        def attempt() -> tuple[Settings, Model]:
            return (settings := self.store.settings()), self.at(settings.state, settings)

        return again_if_gone(attempt)

    def at(self, state: str, settings: Settings | None = None) -> Model:
        """With `settings`, the keys that were configured replace those of the agent."""
        one_thread_if_forked()
        agent, configured = self._checkout.move_to(state), settings.configured if settings else "{}"
        if self._model is None or self._made_from != self._parts(agent, configured):
            if keys := json.loads(configured):
                described(agent, keys).write_to(agent)
            self._model, self._made_from = Model(agent, self.code), self._parts(agent, configured)
        return self._model

    def commit(
        self,
        before: Snapshot,
        version: int,
        reason: str,
        now: float,
        along: Callable[[sql.Connection], object],
    ) -> bool:
        """Store what has changed since `before`, in one transaction with what is done `along`.

        If another version has followed `version` meanwhile, nothing is stored, and this follower
        is of no further use.
        """
        assert self._checkout.state is not None
        assert self._model is not None
        agent = self._model.agent
        try:
            state = states.write(self.store, agent, (self._checkout.state, before))
            with self.store.locked() as locked:
                if self.store.settings(locked).version != version:
                    states.remove(locked, self.store, [state])
                    return False
                add(locked, self.store, state, agent, reason, now)
                along(locked)
        except files.GoneError:
            return False
        self._checkout.state = state
        return True

    @staticmethod
    def _parts(agent: Agent, configured: str) -> list[object]:
        """What a `Model` is made from. Lists compare by identity first, so this is quick."""
        return [agent, configured, *map(agent.metadata.get, ("schema", "terms", "serving"))]


def add(
    locked: sql.Connection, store: Store, state: states.State, agent: Agent, reason: str, now: float
) -> None:
    """Make this state, which is `agent`'s, the current version."""
    states.keep(locked, store, state)
    schema, head = Description.of(agent).schema, head_of(agent)
    named = zip(schema.names if schema else (), head.weight.tolist(), strict=False)
    weights = json.dumps(without_categories(dict(islice(named, _MOST_WEIGHTS))))
    content = {"rounds": int(head.rounds), "weights": weights, "state": state.id}
    _append(locked, store, content | {"reason": reason, "made_at": now})


def restore(locked: sql.Connection, store: Store, number: int, now: float) -> None:
    query = store.select(versions.c.rounds, versions.c.weights, versions.c.state)
    if (row := locked.execute(query.where(versions.c.number == number)).first()) is None:
        raise ValueError(f"there is no version {number}; there are {listed(locked, store)}")
    _append(locked, store, row._asdict() | {"reason": "restored", "made_at": now})


def _append(locked: sql.Connection, store: Store, row: dict[str, object]) -> None:
    counted = store.update(recommenders).values(version=recommenders.c.version + 1)
    locked.execute(counted)
    number = locked.scalar(store.select(recommenders.c.version))
    locked.execute(store.insert(versions), row | {"number": number})


def stale(known: list[Version], now: float, longest: float) -> list[int]:
    """All but the newest, those put in by hand, and the first of each recent hour and each day."""
    recent = [version for version in known if version.made_at > now - longest]
    of_today = [version for version in recent if version.made_at > now - DAY]
    kept = {FIRST_VERSION, known[-1], *recent[-_NEWEST_KEPT:]}
    kept.update(version for version in recent if version.reason in ("replaced", "restored"))
    for period, among in ((DAY, recent), (_HOUR, of_today)):
        kept.update({version.made_at // period: version for version in reversed(among)}.values())
    return [int(version) for version in known if version not in kept]
