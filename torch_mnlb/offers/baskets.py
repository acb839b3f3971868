"""A visit that bought several items, as so many choices from the same offer."""

import math
from dataclasses import replace
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb.offers.offer import Offer


class Purchases(NamedTuple):
    offer: Offer
    choice: Tensor
    repeats: int  # The rounds that each learner gets beyond one for each visit.


def is_basket(choice: object) -> TypeGuard[Tensor]:
    return isinstance(choice, Tensor) and choice.dtype == torch.bool


def purchases(offer: Offer, bought: Tensor, batch_shape: tuple[int, ...]) -> Purchases:
    """`bought` is a mask over the slots. An empty basket is one choice, of nothing."""
    _check(offer, bought)
    items, bought = offer.items, bought.to(offer.items.device)
    chosen = pad(items.where(bought, -1), (0, 1), value=-1).sort(descending=True).values
    if not (bought.sum(-1) > 1).any():
        return Purchases(offer, chosen[..., 0], 0)
    requests = items.dim() - 1 - len(batch_shape)
    if requests < 0 or items.shape[requests:-1] != batch_shape:
        raise ValueError(f"offer.items must end in {[*batch_shape, 'K']}, got {list(items.shape)}")
    count = math.prod(items.shape[:requests])
    by_turn = chosen.reshape(count, *chosen.shape[requests:]).movedim(-1, 1)
    needed = (by_turn >= 0).reshape(*by_turn.shape[:2], -1).any(-1)
    needed[:, 0] = True
    visit, turn = needed.nonzero(as_tuple=True)
    repeated, choice = offer.flattened(requests)[visit], by_turn[visit, turn]
    # A learner whose own visit bought no more gets an empty offer, which teaches nothing.
    idle = (choice < 0) & (turn > 0).view(-1, *(1 for _ in batch_shape))
    repeated = replace(repeated, items=repeated.items.masked_fill(idle.unsqueeze(-1), -1))
    return Purchases(repeated, choice, len(visit) - count)


def first_and_others(
    offer: Offer, choice: Tensor | int
) -> tuple[Tensor | int, tuple[Offer, Tensor] | None]:
    """One choice from each basket, and the offers and baskets of any further items."""
    if not is_basket(choice):
        return choice, None
    _check(offer, choice)
    bought = choice.to(offer.items.device)
    others = bought & (bought.cumsum(-1) > 1)
    first = pad(offer.items.where(bought & ~others, -1), (0, 1), value=-1).amax(-1)
    if not others.any():
        return first, None
    # An empty offer teaches nothing, whereas an empty basket would be learned as "nothing".
    items = offer.items.where(others.any(-1, keepdim=True), -1)
    return first, (replace(offer, items=items), others)


def _check(offer: Offer, bought: Tensor) -> None:
    if not isinstance(offer, Offer):
        raise TypeError(f"offer must be an Offer, got {type(offer).__name__}")
    if bought.shape != offer.items.shape:
        expected, got = list(offer.items.shape), list(bought.shape)
        raise ValueError(f"a basket must have the shape of offer.items, {expected}, got {got}")
    if (bought.to(offer.items.device) & (offer.items < 0)).any():
        raise ValueError("the basket marks an empty slot as bought")
