"""An agent made ready for a store, with a description of how to read requests and the log."""

import copy
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

from torch_mnlb._host import warn
from torch_mnlb.agents import Agent
from torch_mnlb.agents.any_agent import with_capacity
from torch_mnlb.data.columns import Layout, ModelSpec, listed, shapes
from torch_mnlb.data.columns.embeddings import cells_of
from torch_mnlb.data.columns.layout import ALTERNATIVE, sounds_like_a_user
from torch_mnlb.data.description import Description, StoreKeys, spec_of
from torch_mnlb.data.tables.cells import normalised
from torch_mnlb.serving.cells import plain_column

COLUMN_KEYS = (
    "item",
    "reward",
    "score",
    "user",
    "group",
    "available",
    "where",
    "alternatives",
    "none",
)
READING_KEYS = ("text_model", "image_model", "decimal")
_OTHER_KEYS = (*READING_KEYS, "features", "items", "encoding", "sheet", "capacity")
_LOG_COLUMNS = ("ticket", "time", "control", "version", "shown", "slot", "propensity", "bought")
_MOST_INHERITED_CELLS = 100_000  # An item table is part of every version.


def check_names(keys: Mapping[str, object]) -> None:
    for name in keys.keys() - {*COLUMN_KEYS, *_OTHER_KEYS}:
        known = ", ".join((*COLUMN_KEYS, *_OTHER_KEYS))
        raise TypeError(f"a Recommender has no key {name!r}; its keys are {known}")


def warn_of_others(stored: Agent, keys: Mapping[str, object]) -> None:
    own = Description.of(stored).columns
    if others := [k for k in COLUMN_KEYS[:6] if keys.get(k) not in (None, own[k])]:
        kept = {name: own[name] for name in others}
        warn(f"the store keeps its own keys, {kept}; `replace` changes them")


def ready_to_store(agent: Agent, keys: Mapping[str, object], earlier: Agent | None = None) -> Agent:
    """A copy. A key that is not given is the agent's own, or else that of the `earlier` agent."""
    if not isinstance(agent, Agent):
        raise TypeError(f"agent must be an agent, as torch_mnlb.load gives, got {agent!r:.60}")
    if agent.batch_shape:
        raise ValueError(f"a store serves one learner, not a batch of {list(agent.batch_shape)}")
    check_names(keys)
    given = {name: value for name, value in keys.items() if value is not None}
    known, before = Description.of(agent), Description.of(earlier) if earlier else Description()
    own = {key: value for part in (before, known) for key, value in part.serving.items() if value}
    own |= {name: given[name] for name in (*READING_KEYS, "capacity") if name in given}
    stored = cast(StoreKeys, own)
    columns = (pair for part in (before, known) for pair in part.columns.items())
    remembered = {key: value for key, value in columns if value and key in (*COLUMN_KEYS, "items")}
    if earlier is not None and known.schema is None:
        remembered["features"] = before.serving["features"]
    layout = Layout.of({k: v for k, v in given.items() if k != "capacity"}, remembered)
    spec = spec_of(agent, layout)
    if agent.takes_scores_and_ids:  # It learns users and groups if asked to, even after a fit.
        users = spec.users or "user" in given or known.spec is None
        spec = replace(spec, users=users, groups=spec.groups or "group" in given)
    layout = replace(layout, user=layout.user or _user_column(spec))
    required = {*stored.get("required", ()), *given} & {"available", "where", "items"}
    stored["features"], stored["required"] = spec.schema.columns, sorted(required)
    stored["items"] = _item_table(layout, spec) or stored.get("items")
    stored["log"] = _log_columns(layout, spec)
    if stored.get("capacity"):
        with_capacity(agent, stored["capacity"])  # It should fail now, and not at the first offer.
    ready = copy.deepcopy(agent).cpu()
    of_the_log = _keys_of_the_log(layout, stored["log"], agent.outside_option)
    Description(spec=spec, columns=of_the_log, serving=stored).write_to(ready)
    return ready


def _user_column(spec: ModelSpec) -> str:
    """A taste model may know its users by a column of its context."""
    labels = spec.context.levels if spec.context else {}
    ids = [name for name, known in labels.items() if sounds_like_a_user(name) and len(known) > 2]
    return ids[0] if ids else "user"


def _item_table(layout: Layout, spec: ModelSpec) -> str | None:
    """What the model reads from `layout.items`, as JSON, so that workers need no file."""
    reader = replace(layout, categorical=spec.labels)
    if (table := shapes.read_items(reader, spec.columns)) is None:
        return None
    item = layout.item or ALTERNATIVE
    table.join(table, item)  # The join refuses an id that is listed twice.
    named = item, *spec.columns, layout.reward, layout.score, layout.group, layout.available
    names = [name for name in dict.fromkeys(named) if name is not None and name in table]
    size = len(table) * (len(names) + sum(spec.schema.widths.values()))
    if "items" in layout.inherited and size > _MOST_INHERITED_CELLS:
        return None
    others = {item, layout.group, *spec.labels, *spec.schema.widths}
    numbers = table.numbers([name for name in names if name not in others], names)
    cells = {name: numbers.get(name, table.column(name)).tolist() for name in names}
    for name in (name for name in names if spec.schema.texts.get(name, {}).get("is_image")):
        codes, paths = cells_of(table, name, are_paths=True)
        cells[name] = [paths[code] for code in codes]
    return json.dumps({name: plain_column(column) for name, column in cells.items()})


def _log_columns(layout: Layout, spec: ModelSpec) -> dict[str, str]:
    """The names of the log's own columns. One that the model reads itself gets an underscore."""
    keyed_ones = (name for key in COLUMN_KEYS[:5] for name in listed(getattr(layout, key)))
    taken = set(map(normalised, [*spec.columns, *keyed_ones]))
    return {name: name + "_" * (name in taken) for name in (*_LOG_COLUMNS, "late", "answered")}


def _keys_of_the_log(
    layout: Layout, names: dict[str, str], outside_option: bool
) -> dict[str, object]:
    keys = replace(layout, items=None, round=names["ticket"], choice=names["bought"]).remembered()
    keys |= {"shown": names["shown"], "propensity": names["propensity"], "position": names["slot"]}
    if not outside_option:  # Such a model has nothing to say about a visit that chose nothing.
        keys["where"] = (keys["where"] or {}) | {names["answered"]: ["true"]}
    return keys | {"counts": "units"}
