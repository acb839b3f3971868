"""One way to ask any agent about candidates, whether or not it has a learned encoder."""

import copy
from dataclasses import replace
from typing import NamedTuple, TypeVar

from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._randomness import random_source
from torch_mnlb.agents.adaptive import Adaptive
from torch_mnlb.agents.forecasts import Forecast, forecast
from torch_mnlb.agents.guarded import Guarded
from torch_mnlb.agents.headed import Headed
from torch_mnlb.agents.neural_linear import NeuralLinear
from torch_mnlb.core.agent import Agent
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.encoders.inputs import Inputs
from torch_mnlb.offers import Given, Offer

_Agent = TypeVar("_Agent", bound=Agent)


class Candidates(NamedTuple):
    """Candidates `[..., N]` as an agent takes them. A `context` is for a learned encoder."""

    features: Tensor
    given: Given
    context: Inputs | None = None
    score_deciles: Tensor | None = None  # Of the whole request, if these are only some of it.
    inputs: Inputs | None = None  # For a module that reads something else than the features.

    def select(
        self, agent: Agent, rewards: Tensor | None, mask: Tensor | None, **asked: object
    ) -> Offer:
        if isinstance(agent, Headed):
            asked["context"] = self.context
        return agent.select(self._raw, rewards, mask, **self.given, **asked)

    def offer(self, agent: Agent, items: Tensor) -> Offer:
        """The offer of these `items`, as if `select` had made it."""
        if isinstance(agent, Headed):
            offer = agent.offer_from_items(self._raw, items, context=self.context, **self.given)
        else:
            offer = Offer.from_items(self.features, items, **self.given)
        return (
            offer
            if self.score_deciles is None
            else replace(offer, score_deciles=self.score_deciles)
        )

    def forecast(self, agent: Agent, slots: Tensor | None = None) -> Forecast:
        features = self.features
        if isinstance(agent, NeuralLinear):
            features = agent.encode(features, self.context)
        return forecast(head_of(agent), features, self.given, slots, self.score_deciles)

    @property
    def _raw(self) -> Inputs:
        return self.features if self.inputs is None else self.inputs


def head_of(agent: Agent) -> LinearAgent:
    head = agent.head if isinstance(agent, Headed) else agent
    assert isinstance(head, LinearAgent)
    return head


def proposer_of(agent: Agent) -> LinearAgent:
    """The linear agent that picks the items, under any encoder or guard."""
    return head.proposer if isinstance(head := head_of(agent), Guarded) else head


def draws_at_random(agent: Agent) -> bool:
    """Whether the same request may get another offer."""
    is_greedy = isinstance(proposer := proposer_of(agent), Adaptive) and not proposer.radius
    return random_source(agent) is not None and not is_greedy


def with_draws(agent: _Agent, seed: int) -> _Agent:
    """A copy whose random draws depend on this `seed`, and not on those made so far."""
    if (source := random_source(twin := copy.deepcopy(agent))) is not None:
        source.repeat_with(0)
        source.draws.fill_(seed)
    return twin


def with_capacity(agent: _Agent, capacity: int) -> _Agent:
    """A view of the agent that offers so many items, and shares its state and generator."""
    view = copy.copy(agent)
    vars(view)["capacity"] = checks.integer("capacity", capacity)
    if (effects := agent.slot_effects) is not None and capacity > effects.shape[-1]:
        raise ValueError(f"capacity is {capacity}, but the agent knows {effects.shape[-1]} slots")
    if isinstance(agent, Headed):
        head = with_capacity(agent.head, capacity)
        vars(view)["_modules"] = dict(agent.named_children(), head=head)
    return view
