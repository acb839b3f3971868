"""Removing a user from the offers, and from every version of the agent.

The offers and the current version change in one transaction, which also notes a request. Whoever
`finish`es the request then rewrites the older versions, and nothing is restored until then.
"""

import copy
import json
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypedDict

import sqlalchemy as sql
import torch

from torch_mnlb.agents import Agent, NeuralLinear
from torch_mnlb.core.changes import Snapshot
from torch_mnlb.data import item_ids
from torch_mnlb.data.columns.layout import sounds_like_a_user
from torch_mnlb.data.columns.schema import Schema
from torch_mnlb.data.description import Description
from torch_mnlb.data.tables.cells import normalised
from torch_mnlb.encoders import Taste
from torch_mnlb.serving import files, states, versions
from torch_mnlb.serving.database import among
from torch_mnlb.serving.model import OwnCode
from torch_mnlb.serving.people import Person, unit_of
from torch_mnlb.serving.schema import offers, to_forget, unit_totals, versions as version_rows
from torch_mnlb.serving.store import Store

_SECONDS_TO_FINISH = 3600  # After that, the learner takes it that the process was killed.


class Forgetting(TypedDict):
    names: list[str]  # The user's, and those of the visitors who logged in as them.
    columns: list[str]  # Of their contexts, those that held one of the names.
    salt: str
    made_at: float


def forget(store: Store, code: OwnCode, name: str, now: float) -> None:
    while not _forget_in_the_present(store, code, name, now):
        pass
    finish(store, code)


def requests_in(connection: sql.Connection, store: Store) -> list[str]:
    return list(connection.scalars(store.select(to_forget.c.request)))


def finish(store: Store, code: OwnCode) -> None:
    """Rewrite the older versions for all open requests, also those of a process that was killed."""
    while True:
        with store.locked() as locked:
            requests, known = requests_in(locked, store), versions.states_by_number(locked, store)
        if not requests:
            break
        with suppress(files.GoneError):
            _rewrite(store, code, requests, list(known.values()))
    files.sweep(store, new_ones_too=True)  # A killed learner may have left one with the user in it.
    store.database.drop_deleted_pages()


def finish_abandoned(store: Store, code: OwnCode, now: float) -> None:
    with store.reading() as connection:
        times = [json.loads(request)["made_at"] for request in requests_in(connection, store)]
    if any(abs(now - time) > _SECONDS_TO_FINISH for time in times):
        finish(store, code)


def _forget_in_the_present(store: Store, code: OwnCode, name: str, now: float) -> bool:
    follower = versions.Follower(store, code)
    follower.current()  # Loading takes long, and catching up afterwards does not.
    with store.reading() as connection:
        linked = store.select(offers.c.visitor).where(offers.c.user_name == name).distinct()
        names = sorted({name, *filter(None, connection.scalars(linked))})
        # Someone else may have logged in on the same device.
        as_a_guest = offers.c.visitor.in_(names) & offers.c.user_name.is_(None)
        theirs = (offers.c.user_name == name) | as_a_guest
        contexts = connection.scalars(store.select(offers.c.context).where(theirs).distinct()).all()
    about = (pair for text in contexts for pair in json.loads(text or "{}").items())
    columns = {normalised(column) for column, cell in about if cell in names and not cell.isdigit()}
    request = Forgetting(
        names=names, columns=sorted(columns), salt=secrets.token_hex(4), made_at=now
    )

    def erase(locked: sql.Connection) -> None:
        locked.execute(store.insert(to_forget), {"request": json.dumps(request)})
        for each in names:  # Their totals stay together, under a name that leads to nobody.
            old, new = unit_of(each), secrets.token_hex(12)
            own = (offers.c.user_name == each) | (offers.c.visitor == each), offers.c.unit == old
            locked.execute(store.update(offers).where(*own).values(unit=new))
            locked.execute(
                store.update(unit_totals).where(unit_totals.c.unit == old).values(unit=new)
            )
        personal = offers.c.context != "{}"
        locked.execute(store.update(offers).where(theirs, personal).values(context=None))
        locked.execute(store.update(offers).where(theirs).values(user_name=None, visitor=None))
        locked.execute(store.update(offers).where(offers.c.visitor.in_(names)).values(visitor=None))

    settings, model = follower.current()
    before = Snapshot(model.agent)
    _remove_from(model.agent, request)
    return follower.commit(before, settings.version, "forgot", now, erase)


def _rewrite(store: Store, code: OwnCode, requests: list[str], known: list[str]) -> None:
    """The last of the `known` states has forgotten already. It keeps its id, for its followers."""
    reader, parent = states.Checkout(store, code.encoder), None
    written: dict[str, states.State] = {}
    lineage = None
    for old in dict.fromkeys(known):
        agent = copy.deepcopy(stored := reader.move_to(old))
        for request in requests if old != known[-1] else ():
            _remove_from(agent, json.loads(request))
        # A change holds no recipe, so it serves only between states of one agent.
        state = states.write(store, agent, parent if lineage is stored else None)
        written[old] = state._replace(id=old) if old == known[-1] else state
        parent, lineage = (written[old], Snapshot(agent)), stored
    with store.locked() as locked:
        if not {*requests} <= {*requests_in(locked, store)}:  # Another process was first.
            states.remove(locked, store, [state._replace(id="") for state in written.values()])
            return
        if (last := states.find(locked, store, known[-1])) is not None:
            states.remove(locked, store, [last])
        for old, state in written.items():
            states.keep(locked, store, state)
            same = version_rows.c.state == old
            locked.execute(store.update(version_rows).where(same).values(state=state.id))
        states.remove_unused(locked, store)
        for listed in among(locked, to_forget.c.request, requests):
            locked.execute(store.delete(to_forget).where(listed))


def _remove_from(agent: Agent, request: Forgetting) -> None:
    names = request["names"]
    agent.forget_users(item_ids([*names, *(Person(None, name).name for name in names)]))
    known = Description.of(agent)
    if (spec := known.spec) is None:
        return
    personal = {normalised(str(known.columns.get("user"))), *request["columns"]}

    def places_in(schema: Schema) -> dict[str, list[int]]:
        """Of their categories, in each column that tells users apart."""
        columns = (c for c in schema.levels if normalised(c) in personal or sounds_like_a_user(c))
        return {c: sorted({*map(schema.places[c].of, names)} - {-1}) for c in columns}

    context, salt = spec.context, request["salt"]
    if context is not None:
        _reset_tastes(agent, list(context.levels), places_in(context))
        context = _renamed(context, places_in(context), salt)
    schema = _renamed(spec.schema, places_in(spec.schema), salt)
    if (changed := replace(spec, schema=schema, context=context)) != spec:
        Description(spec=changed).write_to(agent)


def _renamed(schema: Schema, places: dict[str, list[int]], salt: str) -> Schema:
    """These categories get names that no request has, so their owners count as strangers."""
    new = {(c, schema.levels[c][n]): f"forgotten {salt} {n}" for c in places for n in places[c]}
    if not new:
        return schema
    levels = {c: [new.get((c, level), level) for level in of] for c, of in schema.levels.items()}
    features = [
        [(c, new.get((c, part), part) if isinstance(part, str) else part) for c, part in factors]
        for factors in schema.features
    ]
    return replace(schema, levels=levels, features=features)


@torch.no_grad()
def _reset_tastes(agent: Agent, columns: Sequence[str], places: dict[str, list[int]]) -> None:
    if isinstance(agent, NeuralLinear) and isinstance(taste := agent.encoders[0], Taste):
        for column, table in zip(columns, taste.tables, strict=True):
            table[[place + 1 for place in places.get(column, ())]] = 0
