"""An agent's `select` and `update` in kernels, and the one place that decides who gets them."""

import inspect
import math
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd.graph import increment_version

from torch_mnlb import kernels
from torch_mnlb._arrays import Array
from torch_mnlb._randomness import random_source
from torch_mnlb._state import Era, is_built_in
from torch_mnlb.core.agent import Agent
from torch_mnlb.kernels import DeclinedError, flattened, groups, per_item
from torch_mnlb.offers import Call, Offer

__all__ = ["Compilable", "DeclinedError", "Fields", "Round", "round_of"]

Fields = dict[str, Array]  # Of offers, by name. The requests lie along the first axis.


class _Prepared(NamedTuple):
    """A round, and what it was made from: the era, and the addresses of all buffers."""

    round: "Round | None" = None
    era: object = None
    buffers: Iterable[Iterable[Tensor]] = ()
    addresses: list[int] | None = None


class Compilable(Agent):
    """An agent over `dim` features whose round may be run by kernels."""

    dim: int
    rounds: Tensor
    _prepared: _Prepared = _Prepared()

    def _compile(self) -> "Round | None":
        return None

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in super().__getstate__().items() if key != "_prepared"}


def round_of(agent: Compilable) -> "Round | None":
    """The agent's round in kernels, if they are switched on and do just what this agent does."""
    made, era, buffers, addresses = agent._prepared
    if not kernels.enabled():
        return None
    # Torch may move a buffer unannounced, as when it is sent to another process.
    if era is Era.current and addresses == [*map(Tensor.data_ptr, chain(*buffers))]:
        return made
    era, made, buffers = Era.current, None, []
    parts = [*agent.modules(), *(vars(part).get("exploration") for part in agent.modules())]
    if agent.dtype is torch.float64 and all(_is_unchanged(p) for p in parts if p is not None):
        buffers = [vars(module)["_buffers"].values() for module in agent.modules()]
        try:
            made = agent._compile()
        except DeclinedError:
            made = None
    addresses = [*map(Tensor.data_ptr, chain(*buffers))] if made else []
    vars(agent)["_prepared"] = _Prepared(made, era, buffers if made else [], addresses)
    return made


def _is_unchanged(part: object) -> bool:
    """Whether it is of a built-in class itself, not of a subclass, and has no method replaced."""
    replaced = (inspect.isfunction(getattr(type(part), name, None)) for name in vars(part))
    return is_built_in(type(part)) and not any(replaced)


class Round:
    """Arrays on an agent's memory, and a copy of its settings. A subclass calls the kernels.

    Whatever is not plain is declined with nothing changed, and left to torch.
    """

    def __init__(self, agent: Compilable) -> None:
        self.batch_shape, self.dim, self.capacity = agent.batch_shape, agent.dim, agent.capacity
        self.runs, self.outside_option = math.prod(self.batch_shape), bool(agent.outside_option)
        self.rounds, self._buffers = kernels.cell(agent.rounds), list(agent.buffers())
        self.kernels, self._generator = kernels.entries(), torch.Generator()
        self._random, self._noise = None, (np.empty(0), torch.empty(0))
        if (source := random_source(agent)) is not None:
            counters = kernels.cell(source.seed), kernels.cell(source.draws)
            self._random = *counters, source.seed_of_draw

    def draw(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], more: int
    ) -> Fields:
        """The offers for requests of `shape` `[..., N]`, with "items" `[requests, draws, K]`.

        With `more` draws there are so many for each request, from other random numbers.
        """
        raise NotImplementedError

    def learn(self, offer: Offer, answers: groups.AnswerArrays, shape: tuple[int, ...]) -> None:
        raise NotImplementedError

    def select(self, call: Call) -> Offer | None:
        try:
            asked, shape = self._requests(call)
            fields = self.draw(call, asked, shape, 0)
        except DeclinedError:
            return None
        if self._random is not None:
            self._random[1][0] += 1
        fields["items"], leading = fields["items"][:, 0], shape[:-1]
        if not leading:  # Indexing is quicker than reshaping, which a single request would notice.
            return Offer.unchecked({k: from_numpy(v[0, ...]) for k, v in fields.items()})
        shaped = {k: from_numpy(v.reshape(leading + v.shape[1:])) for k, v in fields.items()}
        return Offer.unchecked(shaped)

    def propensities(self, items: Tensor, call: Call, draws: int) -> Tensor:
        rivals = self.draw(call, *self._requests(call), draws)["items"]
        offered = items.numpy().reshape(len(rivals), -1)
        times = (rivals.reshape(len(rivals), 1, -1) == offered[..., None]).sum(-1) + 1
        return from_numpy((times / (draws + 1) * (offered >= 0)).reshape(items.shape))

    def update(self, offer: Offer, choice: object) -> bool:
        """Whether the answer was learned."""
        try:
            kernels.decline_unless(type(offer) is Offer and offer.must_choose is None)
            features, shape = flattened(offer.features, self.batch_shape, self.dim)
            items, chosen = per_item(offer.items, shape, torch.int64), kernels.whole(choice)
            kernels.decline_unless(chosen.shape == shape[:-1])
            given = features.astype(np.float64, copy=False), items, chosen.ravel()
            self.learn(offer, groups.AnswerArrays(*given, self.outside_option), shape)
        except DeclinedError:
            return False
        increment_version(self._buffers)  # Otherwise an older graph would use the new values.
        self.rounds[0] += len(features) // self.runs
        return True

    def gathered(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], offers: groups.Offers
    ) -> Fields:
        """What was given for each offered item, besides its features."""
        return {}

    def room(self, requests: int, more: int) -> groups.Offers:
        items = np.empty((requests, more or 1, self.capacity), np.int64)
        return groups.Offers(items, np.empty((requests, self.capacity, self.dim)))

    def noise(self, more: int, *shape: int, dtype: type[np.generic] = np.float64) -> Array:
        """What the torch path would draw: standard normal values `[draws, *shape]`."""
        if self._random is None:
            raise DeclinedError
        (seed,), (draws,), seed_of_draw = self._random
        seed = seed_of_draw(seed, draws, "aside") if more else seed_of_draw(seed, draws)
        if (shape := (more or 1, *shape)) != self._noise[0].shape:
            self._noise = (values := np.empty(shape, dtype)), from_numpy(values)
        self._noise[1].normal_(generator=self._generator.manual_seed(seed))
        return self._noise[0]

    def _requests(self, call: Call) -> tuple[groups.RequestArrays, tuple[int, ...]]:
        features, rewards, mask, _, scores, ids, _, _ = call
        stand_in = ids if scores is None else scores
        given, shape = flattened(features, self.batch_shape, self.dim, stand_in)
        payoffs, shown = per_item(rewards, shape, torch.float64), per_item(mask, shape, torch.bool)
        return groups.RequestArrays(given, payoffs, shown), shape
