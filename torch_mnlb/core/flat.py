"""The arguments of `select` and `update` as a kernel takes them, and its result as an `Offer`.

Whatever is not plain raises `DeclinedError`, and is left to the torch path.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._randomness import RandomSource
from torch_mnlb._state import Statistics
from torch_mnlb.kernels.arrays import DeclinedError, array, insist, per_item
from torch_mnlb.kernels.dispatch import kernels_for
from torch_mnlb.kernels.groups import Answers, Array, Offers, Requests
from torch_mnlb.offers.offer import Offer
from torch_mnlb.offers.request import Call

if TYPE_CHECKING:
    from torch_mnlb.kernels.entries import Kernels


class _Flat:
    """`features` `[requests·runs, N, d]`, with the `kernels` that may serve them."""

    kernels: "Kernels"

    def __init__(self, agent: Statistics, dim: int, features: object) -> None:
        if type(features) is not Tensor or len(shape := tuple(features.shape)) < 2:
            raise DeclinedError
        self.shape, self.leading, batch = shape[:-1], shape[:-2], agent.batch_shape
        kernels = kernels_for(agent, agent.on_cpu, agent.dtype, shape[-2], dim)
        fits = shape[-1] == dim and (not batch or self.leading[-len(batch) :] == batch)
        if kernels is None or not fits or 0 in self.shape:
            raise DeclinedError
        self.kernels, self.batch_shape, self.dim = kernels, batch, dim
        self.count = math.prod(self.leading)
        self.features = array(features, torch.float64).reshape(self.count, *shape[-2:])


class FlatRequest(_Flat):
    """With room for the result, in `offers` and `extras`."""

    def __init__(self, agent: Statistics, dim: int, capacity: int, call: Call) -> None:
        insist(call.rules is None)
        super().__init__(agent, dim, call.features)
        rewards = per_item(call.rewards, self.shape, torch.float64)
        self.requests = Requests(
            self.features, rewards, per_item(call.mask, self.shape, torch.bool)
        )
        slots = self.count, capacity
        self.call, self.offers = call, Offers(np.empty(slots, np.int64), np.empty((*slots, dim)))
        self.extras: dict[str, Array] = {}
        self.carried: dict[
            str, Array
        ] = {}  # by name, values `[requests, N]` that offers take along

    def noise(self, random: RandomSource | None, *shape: int) -> Array:
        """What the torch path would draw: standard normal values of `shape` for each request."""
        if random is None:
            raise DeclinedError
        return random.normal_array((self.count, *shape))

    def offer(self) -> Offer:
        extras = {name: self._tensor(values) for name, values in self.extras.items()}
        for name, values in self.carried.items():
            if len(values):
                extras[name] = self._tensor(self.kernels.of_offered(values, self.offers.items))
        return Offer.unchecked(*map(self._tensor, self.offers), **extras)

    def _tensor(self, values: Array) -> Tensor:
        """Flat `values` with the request's leading dimensions."""
        return torch.from_numpy(values.reshape(self.leading + values.shape[1:]))


class FlatAnswer(_Flat):
    def __init__(
        self, agent: Statistics, dim: int, offer: Offer, choice: object, outside_option: bool
    ) -> None:
        insist(type(offer) is Offer)
        super().__init__(agent, dim, offer.features)
        plain = type(choice) is int and abs(choice) < 2**63
        chosen = np.array(choice, np.int64) if plain else array(choice, torch.int64)
        insist(chosen.shape == self.leading and offer.items is not None)
        items = per_item(offer.items, self.shape, torch.int64)
        self.offer = offer
        self.answers = Answers(self.features, items, chosen.ravel(), bool(outside_option))
