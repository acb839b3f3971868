"""Starting a recommender, changing its settings, and what an opening's arguments mean."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd
import sqlalchemy as sql

from torch_mnlb import _checks as checks
from torch_mnlb._files import Section
from torch_mnlb._state import plain
from torch_mnlb.agents import Agent
from torch_mnlb.data.columns import Layout, listed
from torch_mnlb.serving import files, item_table, keys as key_rules, live_tests, states, versions
from torch_mnlb.serving.cells import from_json
from torch_mnlb.serving.identity import digest_of, has_had
from torch_mnlb.serving.model import Model, OwnCode
from torch_mnlb.serving.schema import recommenders
from torch_mnlb.serving.store import Store

_DEFAULTS = {"wait": 1800.0, "control": 0.05, "keep_days": 90.0}
_MOST_AGENTS_REMEMBERED = 1000
Arguments = dict[str, object]


def checked(given: Mapping[str, object]) -> Arguments:
    """`wait`, `control`, `keep_days` and the keys, without those that are `None`."""
    key_rules.check_names(given.keys() - _DEFAULTS.keys())
    arguments = {name: value for name, value in given.items() if value is not None}
    for name in arguments.keys() & _DEFAULTS.keys():
        limits = {"or_zero": name != "keep_days"} | ({"at_most": 1} if name == "control" else {})
        arguments[name] = checks.positive(name, arguments[name], **limits)  # type: ignore[arg-type]
    return arguments


def start(store: Store, code: OwnCode, agent: Agent, arguments: Arguments, now: float) -> bool:
    """False if another worker was first."""
    ready = key_rules.ready_to_store(agent, _keys_in(arguments), code.inputs is not None)
    Model(ready, code)  # Keys that cannot work should fail before anything is written.
    opened = _comparable(arguments) | {"agents": [digest_of(agent)]}
    row = _DEFAULTS | {name: arguments[name] for name in _DEFAULTS if name in arguments}
    share = row.pop("control")
    row |= {"version": 0, "configured": "{}", "counters": "{}", "opened_with": json.dumps(opened)}
    store.create_tables()
    state = states.write(store, ready)
    with store.locked() as locked:
        if locked.scalar(store.select(recommenders.c.version)) is not None:
            states.remove(locked, store, [state])
            return False
        locked.execute(store.insert(recommenders), row | {"last_pass": now, "trusted_time": now})
        versions.add(locked, store, state, ready, "started", now)
        live_tests.start(locked, store, 0, float(str(share)), "started", now)
    return True


def reopen(
    store: Store, code: OwnCode, agent: Agent | None, arguments: Arguments, now: float
) -> None:
    """An argument that is as at the last opening changes nothing. Any other takes effect."""
    with store.reading() as connection:
        last = _opened_with(connection, store)
    if agent is not None and (digest := digest_of(agent)) not in listed(last.get("agents")):
        if not has_had(store, code, agent):
            raise ValueError(
                f"{store.database.name} has never had this agent. To serve it, call "
                "Recommender(store).replace(agent); to go on with the store's own, pass none"
            )
        with store.locked() as locked:
            _note(locked, store, {}, digest)
    given = _comparable(arguments)
    if changed := {name: value for name, value in given.items() if last.get(name) != value}:
        configure(store, code, {name: arguments[name] for name in changed}, now, changed)


def configure(
    store: Store, code: OwnCode, arguments: Arguments, now: float, opened: Arguments | None = None
) -> None:
    """All of it is checked first, and then stored in one transaction."""
    keys, updates = _keys_in(arguments), None
    if keys:
        model = versions.Follower(store, code).current()[1]
        features, own = listed(keys.pop("features", None)), model.spec.schema.columns
        read = {part for term in features for part in ([term] if term in own else term.split(":"))}
        if features and read != set(own):
            raise ValueError(
                f"the store's agent has the features {own}, and not {features}; "
                "call replace with an agent that has those"
            )
        items = {name: keys.pop(name) for name in key_rules.ITEM_KEYS if name in keys}
        key_rules.described(model.agent, keys).write_to(model.agent)
        model = Model(model.agent, code)
        model.load_encoders()
        updates = _read_items(model, items)
    while True:
        known, file = store.settings().item_table, None
        if updates is not None:
            before = known and files.read(store, known).decode()
            file = files.write(store, item_table.merged([before, updates]).encode())
        with store.locked() as locked:
            current = store.settings(locked)
            if file is not None and current.item_table != known:  # Another update was first.
                files.drop(locked, store, [file])
                continue
            row: Arguments = {k: arguments[k] for k in ("wait", "keep_days") if k in arguments}
            row["configured"] = json.dumps(json.loads(current.configured) | plain(keys))
            if file is not None:
                files.keep(locked, store, file)
                files.drop(locked, store, [known])
                row["item_table"] = file
            locked.execute(store.update(recommenders).values(row))
            if (share := float(str(arguments.get("control", current.share)))) != current.share:
                live_tests.start_next(locked, store, "new share", now, share)
            _note(locked, store, opened or {})
            return


def replace_agent(store: Store, code: OwnCode, agent: Agent, keys: Arguments, now: float) -> None:
    earlier = versions.Follower(store, code).current()[1].agent
    ready = key_rules.ready_to_store(agent, keys, code.inputs is not None, earlier)
    Model(ready, code).load_encoders()
    state = states.write(store, ready)
    with store.locked() as locked:
        versions.add(locked, store, state, ready, "replaced", now)
        row: Arguments = {"configured": "{}"}  # The new agent has inherited those keys.
        if keys.get("items") is not None:
            files.drop(locked, store, [store.settings(locked).item_table])
            row["item_table"] = None
        locked.execute(store.update(recommenders).values(row))
        live_tests.start_next(locked, store, "replaced", now)
        _note(locked, store, {}, digest_of(agent))


def _keys_in(arguments: Arguments) -> Arguments:
    return {name: value for name, value in arguments.items() if name not in _DEFAULTS}


def _read_items(model: Model, keys: Arguments) -> str | None:
    """`keys` are `items`, and how to read its file."""
    read = Layout.of(keys)
    layout = replace(model.layout, items=read.items, encoding=read.encoding, sheet=read.sheet)
    text = item_table.read_items(replace(layout, inherited=frozenset()), model.spec)
    if text is not None and len(json.loads(text)) < 2:
        wanted = [*model.spec.columns, *listed(layout.reward), *listed(layout.available)]
        raise ValueError(f"the item table has none of the columns that the store reads: {wanted}")
    return text


def _comparable(arguments: Arguments) -> Arguments:
    """As JSON would give them back. An item table counts by its content."""
    given = {name: plain(value) for name, value in arguments.items() if name != "items"}
    if isinstance(items := arguments.get("items"), pd.DataFrame):
        given["items"] = hashlib.sha256(items.to_csv().encode(errors="replace")).hexdigest()
    elif items is not None:
        path, digest = Path(str(items)).expanduser(), hashlib.sha256()
        for part in filter(Path.is_file, [path, *sorted(path.rglob("*"))]):
            digest.update(part.read_bytes())
        given["items"] = digest.hexdigest()
    return dict(json.loads(json.dumps(given, default=str)))


def _opened_with(connection: sql.Connection, store: Store) -> Section:
    return from_json(connection.scalars(store.select(recommenders.c.opened_with)).one())


def _note(locked: sql.Connection, store: Store, arguments: Arguments, *agents: str) -> None:
    (opened := _opened_with(locked, store)).update(arguments)
    opened["agents"] = [*listed(opened.get("agents")), *agents][-_MOST_AGENTS_REMEMBERED:]
    locked.execute(store.update(recommenders).values(opened_with=json.dumps(opened)))
