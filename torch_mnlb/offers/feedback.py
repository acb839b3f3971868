"""Baskets and rankings, as so many single choices from the same offer."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks
from torch_mnlb.functional.choice import ranked_before
from torch_mnlb.offers.offer import Offer

Choice = Tensor | int | None
Ranking = Tensor | Sequence[int] | None


class SingleChoices(NamedTuple):
    offer: Offer
    choice: Tensor
    repeats: int  # The rounds that each learner gets beyond one for each visit.


def is_basket(choice: object) -> TypeGuard[Tensor]:
    return isinstance(choice, Tensor) and choice.dtype == torch.bool


def purchases(offer: Offer, bought: Tensor, batch_shape: tuple[int, ...]) -> SingleChoices:
    """`bought` is a mask over the slots. An empty basket is one choice, of nothing."""
    _check(offer, bought)
    items, bought = offer.items, bought.to(offer.items.device)
    chosen = pad(items.where(bought, -1), (0, 1), value=-1).sort(descending=True).values
    if not (bought.sum(-1) > 1).any():
        return SingleChoices(offer, chosen[..., 0], 0)
    return _in_turns(offer, items.unsqueeze(-2).expand(*chosen.shape, -1), chosen, batch_shape)


def stages(
    offer: Offer, ranking: Ranking, batch_shape: tuple[int, ...], outside_option: bool
) -> SingleChoices:
    """Each place of a ranking is a choice among the items left. Only the first may be nothing."""
    check_offer(offer)
    items = offer.items
    ranked = checks.ranking(ranking, items.shape[:-1], items.device)
    left = items.unsqueeze(-2).masked_fill(ranked_before(items, ranked), -1)
    is_padding = (ranked == -1).cumsum(-1) > 0
    is_left = (left == ranked.unsqueeze(-1)).any(-1) & ~is_padding
    if (wrong := ((ranked != -1) & ~is_left).any(-1)).any():
        raise ValueError(
            f"ranking {ranked[wrong][0].tolist()} must hold distinct items of the offer, "
            f"{items[wrong][0].tolist()}, and then only -1"
        )
    is_later = torch.arange(ranked.shape[-1], device=items.device) > 0
    chosen = ranked.masked_fill(is_later & ((left >= 0).sum(-1) < 2), -1)  # The last has no rival.
    return _in_turns(offer, left, chosen, batch_shape, closes_outside=outside_option)


def _in_turns(
    offer: Offer,
    items: Tensor,
    chosen: Tensor,
    batch_shape: tuple[int, ...],
    closes_outside: bool = False,
) -> SingleChoices:
    """A round for each turn of `items` `[..., turns, K]` and `chosen` `[..., turns]` that chose."""
    shape = offer.items.shape
    requests = len(shape) - 1 - len(batch_shape)
    if requests < 0 or shape[requests:-1] != batch_shape:
        raise ValueError(f"offer.items must end in {[*batch_shape, 'K']}, got {list(shape)}")
    count = math.prod(shape[:requests])
    chosen = chosen.reshape(count, *chosen.shape[requests:]).movedim(-1, 1)
    items = items.reshape(count, *items.shape[requests:]).movedim(-2, 1)
    needed = (chosen >= 0).unsqueeze(-1).flatten(2).any(-1)
    needed[:, 0] = True
    visit, turn = needed.nonzero(as_tuple=True)
    choice = chosen[visit, turn]
    is_later = (turn > 0).view(-1, *(1 for _ in batch_shape)).expand_as(choice)
    # A learner whose own visit chose no more gets an empty offer, which teaches nothing.
    shown = items[visit, turn].masked_fill((is_later & (choice < 0)).unsqueeze(-1), -1)
    forced = is_later if closes_outside and len(visit) > count else None
    repeated = replace(offer.flattened(requests)[visit], items=shown, must_choose=forced)
    return SingleChoices(repeated, choice, len(visit) - count)


def first_and_others(offer: Offer, choice: Choice) -> tuple[Choice, tuple[Offer, Tensor] | None]:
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


def check_offer(offer: object) -> None:
    if not isinstance(offer, Offer):
        raise TypeError(f"offer must be an Offer, got {type(offer).__name__}")


def _check(offer: Offer, bought: Tensor) -> None:
    check_offer(offer)
    if bought.shape != offer.items.shape:
        expected, got = list(offer.items.shape), list(bought.shape)
        raise ValueError(f"a basket must have the shape of offer.items, {expected}, got {got}")
    if (bought.to(offer.items.device) & (offer.items < 0)).any():
        raise ValueError("the basket marks an empty slot as bought")
