"""The arguments of `select` and `update` as flat arrays, and the result as an `Offer`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import kernels
from torch_mnlb.kernels.arrays import Array, DeclinedError, array, per_item
from torch_mnlb.offers.offer import Offer


class Shortcut:
    def select(self, agent: Any, request: "FlatRequest", scores: Any, ids: Any) -> Offer:
        raise NotImplementedError

    def update(self, agent: Any, answer: "FlatAnswer") -> None:
        raise NotImplementedError

    def select_on_device(self, agent: Any, *arguments: Any) -> Offer:
        """For an agent that is not on the CPU: features, rewards, mask and the random source."""
        raise DeclinedError

    def update_on_device(self, agent: Any, offer: Any, choice: Any) -> None:
        raise DeclinedError


def insist(accepted: object) -> None:
    if not accepted:
        raise DeclinedError


class _Flat:
    """`features` `[requests·runs, N, d]`, with the `kernels` that serve them."""

    def __init__(self, agent: Any, features: Any) -> None:
        if type(features) is not Tensor or len(shape := tuple(features.shape)) < 2:
            raise DeclinedError
        self.shape, self.leading, batch = shape[:-1], shape[:-2], agent.batch_shape
        fits = shape[-1] == agent.dim and (not batch or self.leading[-len(batch) :] == batch)
        self.kernels = kernels.serving(agent.on_cpu, agent.dtype, agent.dim, shape[-2])
        if not fits or 0 in self.shape or self.kernels is None:
            raise DeclinedError
        given = array(features, torch.float64)
        self.features = (
            given.reshape(math.prod(self.leading), *shape[-2:]) if self.leading else given[None]
        )


class FlatRequest(_Flat):
    """With room for the result, in `items` and `offered`."""

    def __init__(self, agent: Any, features: Any, rewards: Any, mask: Any, random: Any) -> None:
        super().__init__(agent, features)
        self.random = random
        self.rewards = per_item(rewards, self.shape, torch.float64)
        self.mask = per_item(mask, self.shape, torch.bool)
        self.items = np.empty((len(self.features), agent.capacity), np.int64)
        self.offered = np.empty((len(self.features), agent.capacity, agent.dim))

    def tensor(self, values: Array) -> Tensor:
        """Flat `values` with the request's leading dimensions."""
        return torch.from_numpy(
            values.reshape(self.leading + values.shape[1:]) if self.leading else values[0, ...]
        )

    def offer(self, **optional: Tensor | None) -> Offer:
        return Offer.unchecked(self.tensor(self.items), self.tensor(self.offered), optional)

    def of_offered(self, values: Array) -> Tensor | None:
        """`values` `[requests, N]` of the offered items, or `None` if they were left out."""
        return self.tensor(self.kernels.of_offered(values, self.items)) if len(values) else None


class FlatAnswer(_Flat):
    def __init__(self, agent: Any, offer: Offer, choice: Any) -> None:
        insist(type(offer) is Offer)
        super().__init__(agent, offer.features)
        self.offer, self.items = offer, per_item(offer.items, self.shape, torch.int64)
        plain = type(choice) is int and abs(choice) < 2**63
        chosen = np.array(choice, np.int64) if plain else array(choice, torch.int64)
        insist(chosen.shape == self.leading)
        self.choice = chosen.ravel()
