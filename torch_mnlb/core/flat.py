"""The arguments of `select` and `update` as a kernel takes them, and its result as an `Offer`.

Whatever is not plain raises `DeclinedError`, and is left to the torch path.
"""

from typing import TYPE_CHECKING, Protocol

import numpy as np
import torch

from torch_mnlb._randomness import RandomSource
from torch_mnlb.kernels import Array, DeclinedError
from torch_mnlb.kernels.arrays import array, flattened, per_item
from torch_mnlb.kernels.groups import Answers, Offers, Requests
from torch_mnlb.offers import Call, Offer

if TYPE_CHECKING:
    from torch_mnlb.kernels.entries import Kernels


class Sized(Protocol):
    batch_shape: tuple[int, ...]
    dim: int
    capacity: int
    outside_option: bool
    largest_dim_in_kernel: float


class FlatRequest:
    """`count` requests of `shape` `[..., N]`, with room for the result in `offers`.

    Attributes:
        extras: further fields of the offers, by name.
        carried: values `[count, N]` that the offered items take along, by name.
    """

    def __init__(self, kernels: "Kernels", agent: Sized, call: Call) -> None:
        features, shape = flattened(
            call.features, agent.batch_shape, agent.dim, agent.largest_dim_in_kernel
        )
        self.kernels, self.call, self.shape, self.count = kernels, call, shape, len(features)
        rewards = per_item(call.rewards, shape, torch.float64)
        self.requests = Requests(features, rewards, per_item(call.mask, shape, torch.bool))
        items = np.empty((self.count, agent.capacity), np.int64)
        self.offers = Offers(items, np.empty((self.count, agent.capacity, agent.dim)))
        self.extras: dict[str, Array] = {}
        self.carried: dict[str, Array] = {}

    def noise(
        self, random: RandomSource | None, *shape: int, dtype: torch.dtype = torch.float64
    ) -> Array:
        """What the torch path would draw: standard normal values of `shape` for each request."""
        if random is None:
            raise DeclinedError
        return random.normal_array((self.count, *shape), dtype)

    def offer(self) -> Offer:
        (items, features), leading = self.offers, self.shape[:-1]
        parts, fields = {"items": items, "features": features, **self.extras}, {}
        if len(ids := self.carried.get("ids", ())) and self.kernels.repeats_an_id(
            np.asarray(ids), items
        ):
            raise DeclinedError
        for name, values in self.carried.items():
            if len(values):  # copied as bits, whatever they stand for
                bits = self.kernels.of_offered(values.view(np.int64), items)
                parts[name] = bits.view(values.dtype)
        for name, values in parts.items():
            shaped = values.reshape(leading + values.shape[1:]) if leading else values[0, ...]
            fields[name] = torch.from_numpy(shaped)
        return Offer.unchecked(fields)


class FlatAnswer:
    """`count` offers of `shape` `[..., K]`, with their choices."""

    def __init__(self, kernels: "Kernels", agent: Sized, offer: Offer, choice: object) -> None:
        features, shape = flattened(
            offer.features, agent.batch_shape, agent.dim, agent.largest_dim_in_kernel
        )
        self.kernels, self.offer, self.shape, self.count = kernels, offer, shape, len(features)
        plain = type(choice) is int and abs(choice) < 2**63
        chosen = np.array(choice, np.int64) if plain else array(choice, torch.int64)
        items = per_item(offer.items, shape, torch.int64)
        if chosen.shape != shape[:-1] or not len(items):
            raise DeclinedError
        self.answers = Answers(features, items, chosen.ravel(), bool(agent.outside_option))
