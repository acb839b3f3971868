"""An agent's state in the store: a whole file now and then, and changes in between.

A state never changes its meaning, so a process that holds one can follow the changes from it.
"""

import copy
import io
import secrets
from typing import NamedTuple, cast

import sqlalchemy as sql
from torch import nn

from torch_mnlb._archives import Archive
from torch_mnlb._files import Section, archive_bytes, archive_in
from torch_mnlb.agents import Agent
from torch_mnlb.core import changes
from torch_mnlb.core.agent import archived
from torch_mnlb.core.changes import Change, Snapshot
from torch_mnlb.core.storage import from_archive
from torch_mnlb.serving import files
from torch_mnlb.serving.database import among
from torch_mnlb.serving.schema import states, versions
from torch_mnlb.serving.store import Store

# Reading a change takes about as long as reading so many bytes, however small it is.
_LEAST_COST = 200_000
# Beyond so many changes behind a whole file, a process that follows loads that file.
_MOST_STEPS_BEHIND = 20
_SOURCE = "the store's agent"


class State(NamedTuple):
    """A row of `schema.states`."""

    id: str
    whole: str | None
    parent: str | None
    change: str | None
    credit: int


_COLUMNS = [states.c[name] for name in State._fields]


def find(connection: sql.Connection, store: Store, state: str) -> State | None:
    row = connection.execute(store.select(*_COLUMNS).where(states.c.id == state)).first()
    return None if row is None else State(*row)


def write(store: Store, agent: Agent, parent: tuple[State, Snapshot] | None = None) -> State:
    """Write its files. Once changes add up to the size of the last whole file, another is due."""
    name, known, change = secrets.token_hex(8), None, None
    if parent is not None:
        content = archive_bytes("change", parent[1].change_to(agent))
        known, change = parent[0].id, files.write(store, content)
        if (credit := parent[0].credit - max(len(content), _LEAST_COST)) > 0:
            return State(name, None, known, change, credit)
    content = archive_bytes("agent", archived(agent))
    return State(name, files.write(store, content), known, change, len(content))


def keep(locked: sql.Connection, store: Store, state: State) -> None:
    for name in filter(None, (state.whole, state.change)):
        files.keep(locked, store, name)
    locked.execute(store.insert(states), state._asdict())


def remove(locked: sql.Connection, store: Store, removed: list[State]) -> None:
    """With their files. It also serves for states that were written, and then not kept."""
    for listed in among(locked, states.c.id, [state.id for state in removed]):
        locked.execute(store.delete(states).where(listed))
    files.drop(locked, store, [name for s in removed for name in (s.whole, s.change)])


def remove_unused(locked: sql.Connection, store: Store) -> None:
    """Those that no version needs, by itself or as a step from the last whole file."""
    unused = {row.id: State(*row) for row in locked.execute(store.select(*_COLUMNS))}
    for needed in locked.scalars(store.select(versions.c.state)).all():
        while (state := unused.pop(needed, None)) is not None and state.whole is None:
            needed = state.parent
    remove(locked, store, list(unused.values()))


class Checkout:
    """An agent in memory, which follows the store's states. `encoder` is the user's own module."""

    def __init__(self, store: Store, encoder: nn.Module | None) -> None:
        self.store, self.encoder = store, encoder
        self.state: State | None = None
        self._agent: Agent | None = None

    def move_to(self, wanted: str) -> Agent:
        """The agent in that state: the same object, changed, if changes lead there."""
        if self._agent is None or self.state is None or self.state.id != wanted:
            last, whole, steps = self._path(wanted)
            read = [cast(Change, self._archive(name, "change")) for name in steps]
            if whole is None and self._agent is not None:
                self.state = None  # If this fails halfway, the agent is in no known state.
                changes.apply(self._agent, read)
            else:
                content = cast(Archive, self._archive(str(whole), "agent"))
                for change in read:
                    changes.apply_to_state(content["state"], change)
                    content["metadata"] |= change["metadata"]
                self._agent = from_archive(content, _SOURCE, copy.deepcopy(self.encoder))
            self.state = last
        return self._agent

    def _path(self, wanted: str) -> tuple[State, str | None, list[str]]:
        """The wanted state, any whole file to start from, and the changes after that."""
        path, own, depth = list[State](), self.state and self.state.id, None
        next_one: str | None = wanted
        while next_one is not None and next_one != own:
            with self.store.reading() as connection:
                if (state := find(connection, self.store, next_one)) is None:
                    break
            if depth is None and state.whole is not None:
                depth = len(path)
            path.append(state)
            if depth is not None and (own is None or len(path) > depth + _MOST_STEPS_BEHIND):
                break
            next_one = state.parent
        if path and own is not None and next_one == own:
            return path[0], None, [str(state.change) for state in reversed(path)]
        if depth is None:
            raise files.GoneError(f"{self.store.database.name}: that version is gone")
        return path[0], path[depth].whole, [str(state.change) for state in reversed(path[:depth])]

    def _archive(self, name: str, kind: str) -> Section:
        return archive_in(io.BytesIO(files.read(self.store, name)), kind, _SOURCE)
