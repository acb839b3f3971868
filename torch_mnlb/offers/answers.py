"""The checked arguments of one call to `update`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks
from torch_mnlb.model.likelihood import open_options
from torch_mnlb.model.rounds import Rounds
from torch_mnlb.model.terms import Terms
from torch_mnlb.offers.feedback import Choice
from torch_mnlb.offers.offer import Offer


class Answers(NamedTuple):
    """Offers with what was chosen. An offer's K+1 options are its slots, and then "nothing".

    Attributes:
        features: `[..., K, d]` in the agent's precision, and zero in empty slots.
        slot: `[..., 1]`, the chosen option.
        is_open: `[..., K+1]`, the options that could have been chosen.
        unusual: `[..., 2]`, the requests' shares of unknown and of clipped values.
    """

    features: Tensor
    slot: Tensor
    is_open: Tensor
    scores: Tensor | None = None
    ids: Tensor | None = None
    unusual: Tensor | None = None
    user: Tensor | None = None
    groups: Tensor | None = None
    score_deciles: Tensor | None = None
    wild_rewards: Tensor | None = None
    sample: Tensor | None = None

    def count(self, batch_shape: tuple[int, ...]) -> int:
        """The rounds that each learner gets."""
        return self.slot.numel() // math.prod(batch_shape)

    def rounds(self, intercept: bool = False) -> Rounds:
        """The form that estimators learn from, with the level's term if there is an `intercept`."""
        features = Terms(features=self.features.shape[-1], level=intercept).design(self.features)
        features = features * self.is_open[..., :-1, None] if intercept else features
        return Rounds.observed(features, self.slot, self.is_open)


def matching_slot(items: Tensor, chosen: Tensor, is_open: Tensor) -> tuple[Tensor, Tensor]:
    """Whether `chosen` is among the K+1 options that were open, and which it is."""
    return ((pad(items, (0, 1), value=-1) == chosen.unsqueeze(-1)) & is_open).max(-1, True)


def answered_slot(
    offer: Offer, choice: Choice, outside_option: bool, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The choice as an index into the K+1 options, and which of them were open."""
    items = offer.items.to(device)
    chosen = checks.choice(choice, items.shape[:-1], device)
    is_open = open_options(items >= 0, outside_option)
    if offer.must_choose is not None:
        forced = offer.must_choose.to(device).unsqueeze(-1)
        is_open = open_options(items >= 0, outside_option=False).where(forced, is_open)
    found, slot = matching_slot(items, chosen, is_open)
    if not found.all():
        missed = ~found.squeeze(-1)
        raise ValueError(
            f"choice {chosen[missed][0].item()} was not offered: expected one of "
            f"{[item for item in items[missed][0].tolist() if item >= 0]}"
            + (" or -1" if outside_option else ", since there is no outside option")
        )
    return slot, is_open
