"""All that scoring, recommending and evaluating ask of an agent."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self, TypedDict, Unpack, cast

import torch
from torch import Tensor

from torch_mnlb._linalg import matvec
from torch_mnlb.functional import Rules
from torch_mnlb.offers import Offer


class Given(TypedDict, total=False):
    """What is known about the candidates, besides their features."""

    scores: Tensor
    ids: Tensor
    user: Tensor
    groups: Tensor


GIVEN = tuple(Given.__annotations__)


def given_in(values: Mapping[str, object]) -> Given:
    """The entries of `values` that are keys of `Given`, and not `None`."""
    return cast(Given, {key: values[key] for key in GIVEN if values.get(key) is not None})


class Asked(TypedDict, total=False):
    rules: Rules | None
    propensities: bool | int


class Candidates(NamedTuple):
    """Candidates `[..., N]` as an agent takes them. A `context` is for a learned encoder."""

    features: Tensor
    given: Given
    context: dict[str, Tensor] | None = None


class Forecast(NamedTuple):
    """A model's view of candidates: their utilities are `offsets + design·θ`, give or take.

    θ has the `mean`, and the covariance root·rootᵀ. Its first entries are the features' weights.
    Each id has an error of its own too, with one of the `variances`.
    """

    design: Tensor  # [..., N, P]
    offsets: Tensor  # [..., N]
    variances: Tensor  # [..., N]
    mean: Tensor  # [*batch_shape, P]
    root: Tensor  # [*batch_shape, P, P]
    extras: Mapping[str, Tensor]  # by name, what else than features tells the items apart

    @property
    def utilities(self) -> Tensor:
        return self.offsets + matvec(self.design, self.mean)


class Policy:
    """`metadata` is a dict of plain values that is saved with the agent."""

    capacity: int
    batch_shape: tuple[int, ...]
    metadata: dict[str, Any]
    outside_option = True
    takes_scores_and_ids = False

    @property
    def slot_effects(self) -> Tensor | None:
        """What each slot adds to a utility, `[*batch_shape, K]`, where that is learned."""
        return None

    @property
    def similarity(self) -> Tensor | None:
        """Of look-alikes, where it is learned. It is last but one in a `Forecast`'s θ."""
        return None

    def offer_for(
        self, items: Candidates, rewards: Tensor | None, mask: Tensor | None, **asked: Unpack[Asked]
    ) -> Offer:
        """`select`, in the one form that suits every agent."""
        raise NotImplementedError

    def forecast_for(self, items: Candidates, slots: Tensor | None = None) -> Forecast:
        """For the items in these `slots` `[..., N]`, or else each in the first."""
        raise NotImplementedError

    def exact_probabilities(self, mask: Tensor) -> Tensor | None:
        """Each item's chance of being offered under no rules, if the `mask` alone decides it."""
        return None

    def draws_at_random(self) -> bool:
        """Whether the same request may get another offer."""
        raise NotImplementedError

    def knows(self, ids: Tensor) -> Tensor:
        """Whether each id has been in an answered offer, and is still remembered."""
        return torch.zeros_like(torch.as_tensor(ids), dtype=torch.bool)

    def with_draws(self, seed: int) -> Self:
        """A copy whose random draws depend on this `seed`, and not on those made so far."""
        raise NotImplementedError

    def with_capacity(self, capacity: int) -> Self:
        """A view of the agent that offers so many items, and shares its state and generator."""
        raise NotImplementedError
