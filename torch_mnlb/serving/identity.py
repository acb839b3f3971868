"""Whether an agent that is passed at an opening is one that the store has had."""

import hashlib

import torch
from torch import Tensor

from torch_mnlb.agents import Agent
from torch_mnlb.agents.any_agent import head_of
from torch_mnlb.agents.headed import Headed
from torch_mnlb.core.agent import archived
from torch_mnlb.serving import versions
from torch_mnlb.serving.keys import check_agent
from torch_mnlb.serving.model import OwnCode
from torch_mnlb.serving.store import Store


def digest_of(agent: Agent) -> str:
    """A store draws its own random numbers, so seeds make no difference."""
    check_agent(agent)
    recipe, state = _parts(agent, {"seed"})
    digest = hashlib.sha256(repr(recipe).encode())
    for value in state.values():
        digest.update(value.contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:24]


def has_had(store: Store, code: OwnCode, agent: Agent) -> bool:
    """Whether a kept version is this agent, up to what another release may compute differently."""
    with store.reading() as connection:
        known, listed = (
            versions.states_by_number(connection, store),
            versions.listed(connection, store),
        )
    follower, rounds = versions.Follower(store, code), int(head_of(agent).rounds)
    alike = (known[version] for version in listed if version.rounds == rounds and version in known)
    return any(_are_alike(agent, follower.at(state).agent) for state in alike)


def _are_alike(given: Agent, stored: Agent) -> bool:
    # A stored agent keeps the default of its release for `intercept`.
    (recipe, ours), (its_recipe, theirs) = (
        _parts(a, {"seed", "intercept"}) for a in (given, stored)
    )
    if not (head_of(given).rounds or isinstance(given, Headed)):
        return recipe == its_recipe
    same_shapes = {k: v.shape for k, v in ours.items()} == {k: v.shape for k, v in theirs.items()}
    close = (torch.allclose(ours[name], theirs[name], 1e-4, equal_nan=True) for name in ours)
    return recipe == its_recipe and same_shapes and all(close)


def _parts(agent: Agent, ignored: set[str]) -> tuple[object, dict[str, Tensor]]:
    """Its recipe without the `ignored` arguments, and its state without the generator's."""

    def without(part: object) -> object:
        if not isinstance(part, dict):
            return part
        return {key: without(value) for key, value in part.items() if key not in ignored}

    stored = archived(agent)
    state = {name: value for name, value in stored["state"].items() if "random." not in name}
    return without(stored["agent"]), state
