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
from torch_mnlb.kernels.arrays import (
    LARGEST_WITHOUT_WIDTHS,
    array,
    double,
    flattened,
    insist,
    per_item,
    small_and_double,
)
from torch_mnlb.kernels.groups import Answers, Offers, Requests
from torch_mnlb.offers import Call, Offer

if TYPE_CHECKING:
    from torch_mnlb.kernels.entries import Kernels


class Sized(Protocol):
    batch_shape: tuple[int, ...]
    dim: int
    capacity: int
    outside_option: bool
    any_request_in_kernel: bool
    offers_by_widths: bool


class FlatRequest:
    """`count` requests of `shape` `[..., N]`, with room for the result in `offers`.

    With `further_draws`, `offers.items` has so many for each request, from other random numbers.

    Attributes:
        extras: further fields of the offers, by name.
        carried: values `[count, N]` that the offered items take along, by name.
    """

    def __init__(self, kernels: "Kernels", agent: Sized, call: Call, further_draws: int) -> None:
        features, shape = flattened(
            call.features,
            agent.batch_shape,
            agent.dim,
            call.ids if call.scores is None else call.scores,
        )
        if not agent.any_request_in_kernel:
            insist(call.rules is None and call.features is not None)
            is_cheap = (
                not agent.offers_by_widths
                and features.size <= len(features) * LARGEST_WITHOUT_WIDTHS
            )
            features = double(features) if is_cheap else small_and_double(features)
        self.kernels, self.call, self.shape, self.count = kernels, call, shape, len(features)
        self.batch_shape, self.further_draws = agent.batch_shape, further_draws
        rewards = per_item(call.rewards, shape, torch.float64)
        self.requests = Requests(features, rewards, per_item(call.mask, shape, torch.bool))
        self.limits = limits_of(call.rules, shape, agent.capacity, agent.outside_option)
        items = np.empty(((further_draws or 1) * self.count, agent.capacity), np.int64)
        self.offers = Offers(items, np.empty((self.count, agent.capacity, agent.dim)))
        self.by_draw = not agent.any_request_in_kernel  # whether draws or requests come first
        self.extras: dict[str, Array] = {}
        self.carried: dict[str, Array] = {}

    def noise(
        self, random: RandomSource | None, *shape: int, dtype: type[np.generic] = np.float64
    ) -> Array:
        """What the torch path would draw: standard normal values of `shape` for each offer."""
        if random is None:
            raise DeclinedError
        purpose = ["aside"] if self.further_draws else []
        return random.normal_array((len(self.offers.items), *shape), dtype, *purpose)

    def propensities_of(self, items: Tensor) -> Tensor:
        offered, drawn = items.numpy().reshape(self.count, -1), self.offers.items
        if self.by_draw:
            drawn = drawn.reshape(self.further_draws, self.count, -1).swapaxes(0, 1)
        rivals = drawn.reshape(self.count, 1, -1)
        times = (rivals == offered[..., None]).sum(-1) + 1
        return torch.from_numpy(
            (times / (self.further_draws + 1) * (offered >= 0)).reshape(items.shape)
        )

    def offer(self) -> Offer:
        (items, features), leading = self.offers, self.shape[:-1]
        parts = {"items": items, "features": features, **self.extras}
        for name, values in self.carried.items():
            if len(values):
                parts[name] = offered = np.zeros(items.shape, values.dtype)
                gather = (
                    self.kernels.offered_scores if name == "scores" else self.kernels.offered_ids
                )
                gather(values, items, offered)
        tensors = {}
        for name, values in parts.items():
            shaped = values.reshape(leading + values.shape[1:]) if leading else values[0, ...]
            tensors[name] = torch.from_numpy(shaped)
        return Offer.unchecked(tensors)


class FlatAnswer:
    """`count` offers of `shape` `[..., K]`, with their choices."""

    def __init__(self, kernels: "Kernels", agent: Sized, offer: Offer, choice: object) -> None:
        features, shape = flattened(offer.features, agent.batch_shape, agent.dim)
        features = double(features) if agent.any_request_in_kernel else small_and_double(features)
        self.batch_shape = agent.batch_shape
        self.kernels, self.offer, self.shape, self.count = kernels, offer, shape, len(features)
        plain = type(choice) is int and abs(choice) < 2**63
        chosen = np.array(choice, np.int64) if plain else array(choice, torch.int64)
        items = per_item(offer.items, shape, torch.int64)
        if chosen.shape != shape[:-1] or not len(items):
            raise DeclinedError
        self.answers = Answers(features, items, chosen.ravel(), bool(agent.outside_option))
