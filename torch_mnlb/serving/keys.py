"""An agent made ready for a store, with a description of how to read requests and the log."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

from torch_mnlb._files import section
from torch_mnlb.agents import Agent
from torch_mnlb.agents.any_agent import with_capacity
from torch_mnlb.agents.headed import Headed
from torch_mnlb.core.checking import check_rewards
from torch_mnlb.data.columns import Layout, ModelSpec, listed
from torch_mnlb.data.columns.layout import sounds_like_a_user
from torch_mnlb.data.columns.schema import Schema
from torch_mnlb.data.description import Description, StoreKeys, spec_of
from torch_mnlb.data.tables.cells import normalised
from torch_mnlb.serving.item_table import read_items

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
    "absent",
)
READING_KEYS = ("text_model", "image_model", "decimal")
ITEM_KEYS = ("items", "encoding", "sheet")
_OTHER_KEYS = (*READING_KEYS, *ITEM_KEYS, "features", "capacity")
_LOG_COLUMNS: tuple[str, ...] = (
    "ticket",
    "time",
    "control",
    "version",
    "shown",
    "slot",
    "propensity",
    "bought",
)
_LOG_COLUMNS += ("late", "answered", "test", "visitor", "amount", "refunded")


def check_names(names: Iterable[str]) -> None:
    for name in set(names) - {*COLUMN_KEYS, *_OTHER_KEYS}:
        known = ", ".join((*COLUMN_KEYS, *_OTHER_KEYS))
        raise TypeError(f"a Recommender has no key {name!r}; its keys are {known}")


def check_agent(agent: object) -> None:
    if not isinstance(agent, Agent):
        raise TypeError(f"agent must be an agent, as torch_mnlb.load gives, got {agent!r:.60}")
    if agent.batch_shape:
        raise ValueError(f"a store serves one learner, not a batch of {list(agent.batch_shape)}")


def ready_to_store(
    agent: Agent, keys: Mapping[str, object], has_inputs: bool, earlier: Agent | None = None
) -> Agent:
    """A copy that remembers its `described` keys. `has_inputs` is whether the user makes those."""
    check_agent(agent)
    check_names(keys)
    ready = copy.deepcopy(agent).cpu()
    if isinstance(agent, Headed) and Description.of(agent).schema is None:
        if not has_inputs:
            raise TypeError(
                f"this {type(agent).__name__} has a model of your own; pass inputs=, a function "
                "from records and context to what the model takes"
            )
        Description(Schema.numeric([]), serving={"own_inputs": True}).write_to(ready)
    described(ready, keys, earlier).write_to(ready)
    return ready


def described(
    agent: Agent, keys: Mapping[str, object], earlier: Agent | None = None
) -> Description:
    """A key that is not given is the agent's own, or the `earlier` agent's. False unsets one."""
    given = {
        name: value for name, value in keys.items() if value is not None and value is not False
    }
    known, before = Description.of(agent), Description.of(earlier) if earlier else Description()
    own = {key: value for part in (before, known) for key, value in part.serving.items() if value}
    own |= {name: given[name] for name in (*READING_KEYS, "capacity") if name in given}
    columns = (pair for part in (before, known) for pair in part.columns.items())
    remembered = {key: value for key, value in columns if value and key in (*COLUMN_KEYS, "items")}
    for name in (name for name, value in keys.items() if value is False):
        own.pop(name, None), remembered.pop(name, None)
    if earlier is not None and known.schema is None:
        remembered["features"] = before.serving["features"]
    if remembered.get("none") is True:  # A request may have an item whose features are all zero.
        del remembered["none"]
    layout = Layout.of({k: v for k, v in given.items() if k != "capacity"}, remembered)
    spec = _with_named_terms(spec_of(agent, layout), agent, given)
    for key, is_needed in (
        ("item", spec.item_effects),
        ("score", spec.scores),
        ("group", spec.groups),
    ):
        if is_needed and getattr(layout, key) is None:
            raise ValueError(f"the agent learns from {key}, so that key must name a column")
    if layout.reward is not None:
        check_rewards(agent)
    layout, stored = replace(layout, user=layout.user or _user_column(spec)), cast(StoreKeys, own)
    stored["required"] = sorted({*stored.get("required", ()), *given} & {"where", "items"})
    stored["features"], stored["log"] = spec.schema.columns, log_columns(layout, spec)
    stored["own_inputs"] = known.serving.get("own_inputs", False)
    stored["items"] = read_items(layout, spec) or stored.get("items")
    if stored.get("capacity"):
        with_capacity(agent, stored["capacity"])  # It should fail now, and not at the first offer.
    of_the_log = _keys_of_the_log(layout, stored["log"], agent.outside_option)
    return Description(spec=spec, columns=of_the_log, serving=stored)


def _with_named_terms(spec: ModelSpec, agent: Agent, given: Mapping[str, object]) -> ModelSpec:
    """Users and groups may be added after a fit, but ids and scores only if there was none."""
    if not agent.takes_scores_and_ids:
        return spec
    known = Description.of(agent)
    users = spec.users or "user" in given or known.spec is None
    spec = replace(spec, users=users, groups=spec.groups or "group" in given)
    if known.learned or not known.serving:
        return spec
    ids, scores = spec.item_effects or "item" in given, spec.scores or "score" in given
    return replace(spec, item_effects=ids, scores=scores)


def _user_column(spec: ModelSpec) -> str:
    """A taste model may know its users by a column of its context."""
    labels = spec.context.levels if spec.context else {}
    ids = [name for name, known in labels.items() if sounds_like_a_user(name) and len(known) > 2]
    return ids[0] if ids else "user"


def log_columns(layout: Layout, spec: ModelSpec) -> dict[str, str]:
    """The names of the log's own columns. One that the model reads itself gets an underscore."""
    keyed_ones = (name for key in COLUMN_KEYS[:5] for name in listed(getattr(layout, key)))
    taken = set(map(normalised, [*spec.columns, *keyed_ones]))
    return {name: name + "_" * (name in taken) for name in _LOG_COLUMNS}


def _keys_of_the_log(
    layout: Layout, names: dict[str, str], outside_option: bool
) -> dict[str, object]:
    keys = replace(layout, items=None, round=names["ticket"], choice=names["bought"]).remembered()
    keys |= {"shown": names["shown"], "propensity": names["propensity"], "position": names["slot"]}
    if not outside_option:  # Such a model has nothing to say about a visit that chose nothing.
        keys["where"] = section(keys, "where") | {names["answered"]: ["true"]}
    return keys | {"counts": "units"}
