"""The arguments of `select` and `update` as a kernel takes them, and its result as an `Offer`.

Whatever is not plain raises `DeclinedError`, and is left to the torch path.
"""

from typing import TYPE_CHECKING, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._randomness import RandomSource
from torch_mnlb.functional.rules import limits_of
from torch_mnlb.kernels import Array, DeclinedError
from torch_mnlb.kernels.arrays import array, flattened, per_item
from torch_mnlb.kernels.groups import AnswerArrays, ItemValues, Limits, Offers, RequestArrays
from torch_mnlb.offers import Call, Offer

if TYPE_CHECKING:
    from torch_mnlb.kernels.entries import Kernels


class Sized(Protocol):
    batch_shape: tuple[int, ...]
    dim: int
    capacity: int
    outside_option: bool


class FlatRequest:
    """`count` requests of `shape` `[..., N]`, with room for the result in `offers`.

    With `further_draws`, `offers.items` has so many for each request, from other random numbers.

    Attributes:
        extras: further fields of the offers, by name.
        carried: what the offered items take along. With it, `offer` gathers their features too.
    """

    def __init__(self, kernels: "Kernels", agent: Sized, call: Call, further_draws: int) -> None:
        features, shape = flattened(
            call.features,
            agent.batch_shape,
            agent.dim,
            call.ids if call.scores is None else call.scores,
        )
        self.kernels, self.call, self.shape, self.count = kernels, call, shape, len(features)
        self.agent, self.further_draws = agent, further_draws
        rewards = per_item(call.rewards, shape, torch.float64)
        self.requests = RequestArrays(features, rewards, per_item(call.mask, shape, torch.bool))
        items = np.empty((self.count, further_draws or 1, agent.capacity), np.int64)
        self.offers = Offers(items, np.empty((self.count, agent.capacity, agent.dim)))
        self.extras: dict[str, Array] = {}
        self.carried: ItemValues | None = None

    def limits(self) -> Limits:
        agent = self.agent
        return limits_of(self.call.rules, self.shape, agent.capacity, agent.outside_option)

    def in_double(self) -> RequestArrays:
        """For the kernels that take no float32 features."""
        if (features := self.requests.features).itemsize == 4:
            self.requests = self.requests._replace(features=features.astype(np.float64))
        return self.requests

    def noise(
        self, random: RandomSource | None, *shape: int, dtype: type[np.generic] = np.float64
    ) -> Array:
        """What the torch path would draw: standard normal values `[draws, count, *shape]`."""
        if random is None:
            raise DeclinedError
        purpose = ["aside"] if self.further_draws else []
        return random.normal_array((self.further_draws or 1, self.count, *shape), dtype, *purpose)

    def propensities_of(self, items: Tensor) -> Tensor:
        offered = items.numpy().reshape(self.count, -1)
        rivals = self.offers.items.reshape(self.count, 1, -1)
        times = (rivals == offered[..., None]).sum(-1) + 1
        return torch.from_numpy(
            (times / (self.further_draws + 1) * (offered >= 0)).reshape(items.shape)
        )

    def offer(self) -> Offer:
        (items, features), leading = self.offers, self.shape[:-1]
        tensors = {
            "items": torch.from_numpy(items.reshape(*leading, -1)),
            "features": torch.from_numpy(features.reshape(leading + features.shape[1:])),
        }
        more = self.extras if self.carried is None else self.extras | self._gathered(self.carried)
        for name, values in more.items():
            tensors[name] = torch.from_numpy(values.reshape(leading + values.shape[1:]))
        return Offer.unchecked(tensors)

    def _gathered(self, given: ItemValues) -> dict[str, Array]:
        features, slots = self.requests.features, self.offers.items.shape[2]
        offered = ItemValues(*[np.empty((len(part), slots), part.dtype) for part in given])
        gather = self.kernels.gather_single if features.itemsize == 4 else self.kernels.gather
        gather(features, given, self.offers, offered)
        return {
            name: part for name, part in zip(ItemValues._fields, offered, strict=True) if len(part)
        }


class FlatAnswer:
    """`count` offers of `shape` `[..., K]`, with their choices."""

    def __init__(self, kernels: "Kernels", agent: Sized, offer: Offer, choice: object) -> None:
        features, shape = flattened(offer.features, agent.batch_shape, agent.dim)
        features = features.astype(np.float64, copy=False)
        self.batch_shape = agent.batch_shape
        self.kernels, self.offer, self.shape, self.count = kernels, offer, shape, len(features)
        plain = type(choice) is int and abs(choice) < 2**63
        chosen = np.array(choice, np.int64) if plain else array(choice, torch.int64)
        items = per_item(offer.items, shape, torch.int64)
        if chosen.shape != shape[:-1] or not len(items):
            raise DeclinedError
        self.answers = AnswerArrays(features, items, chosen.ravel(), bool(agent.outside_option))
