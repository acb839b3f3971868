"""Business rules. They form a matroid, so taking the best items that fit is exact."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb.kernels import Limits, array, decline_unless, per_item

_NONE = np.empty(0, np.int64)
_NO_ROWS = np.empty((0, 0), np.int64), np.empty((0, 0), np.bool_)
_FREE = [
    Limits(*_NO_ROWS, _NONE, _NONE, 0, not outside, float(outside)) for outside in (False, True)
]


@dataclass(frozen=True, kw_only=True)
class Rules:
    """Limits on an assortment, beyond its capacity.

    Attributes:
        categories: `[..., N]` integers, one category an item; -1 for none.
        caps: the most items of a category: one number for all, a sequence indexed by category,
            or a mapping, which leaves the other categories free.
        required: `[..., N]` bool, the items that must be shown.
        fill: show as many items as capacity, mask and caps allow, even at a loss.
    """

    categories: Tensor | None = None
    caps: int | Sequence[int] | Mapping[int, int] | Tensor | None = None
    required: Tensor | None = None
    fill: bool = False


class Constraints:
    """`Rules` checked against one request, with a cap for each item. An id may be taken once."""

    def __init__(
        self, rules: Rules, available: Tensor, capacity: int, ids: Tensor | None = None
    ) -> None:
        if not isinstance(rules, Rules):
            raise TypeError(f"rules must be a Rules object, got {type(rules).__name__}")
        if (rules.categories is None) != (rules.caps is None):
            raise ValueError("rules.categories and rules.caps must be given together")
        shape, device = available.shape, available.device
        required = checks.mask(rules.required, shape, device, "rules.required")
        self.required = torch.zeros_like(available) if required is None else required
        self.available, self.capacity, self.fill = available, capacity, rules.fill
        self.categories, self.ids = None, ids
        if rules.categories is not None:
            given = checks.indices("rules.categories", rules.categories, device)
            given = checks.per_item("rules.categories", given, shape, device)
            self.categories = torch.where(available, given, -1)
            self.caps = _item_caps(rules, self.categories, capacity)
        self._check_required()

    def take_best(self, utilities: Tensor, margins: Tensor, fill: bool = False) -> Tensor:
        """The allowed items `[..., K]` with the largest sum of exp(utility) * margin."""
        sign = margins.sign()
        wanted = self.available & (True if fill or self.fill else sign > 0)
        tier = torch.where(self.required, 2, torch.where(wanted, sign, -math.inf))
        order, tier = gain_order(utilities, margins, tier)
        fits = (tier > -math.inf) & self._within_caps(order)
        first = fits.argsort(dim=-1, descending=True, stable=True)[..., : self.capacity]
        return torch.where(fits, order, -1).gather(-1, first)

    def on_the_cpu(self) -> Rules:
        """The same rules, in the plain form that `limits_of` takes."""
        if self.categories is None:
            return Rules(required=self.required.cpu(), fill=self.fill)
        keys, limits = self.categories.flatten().tolist(), self.caps.flatten().tolist()
        caps = dict(zip(keys, limits, strict=True))
        caps.pop(-1, None)
        categories, required = self.categories.cpu(), self.required.cpu()
        return Rules(categories=categories, caps=caps, required=required, fill=self.fill)

    def check_offer(self, taken: Tensor) -> None:
        """Refuse an offer, given as a mask, that breaks a rule."""
        ranked, order = taken.sort(dim=-1, descending=True, stable=True)
        fits = self._within_caps(order)
        room = fits.sum(-1).clamp_max(self.capacity)
        if (self.required & ~taken).any() or (ranked & ~fits).any():
            raise ValueError(
                "items breaks the rules: a required item is missing, or a cap exceeded"
            )
        if self.fill and (taken.sum(-1) < room).any():
            raise ValueError("items leaves a slot empty, which rules.fill forbids")

    def _within_caps(self, order: Tensor) -> Tensor:
        """Whether each item, taken in `order`, is its id's first and fits under its cap."""
        fits = self.available.gather(-1, order)
        if self.ids is not None:
            fits &= _earlier_equals(self.ids.gather(-1, order), fits) == 0
        if self.categories is not None:
            rank = _earlier_equals(self.categories.gather(-1, order), fits)
            fits &= rank < self.caps.gather(-1, order)
        return fits

    def _check_required(self) -> None:
        if (self.required & ~self.available).any():
            raise ValueError("rules.required names an item that the mask makes unavailable")
        counts = self.required.sum(-1)
        if (counts > self.capacity).any():
            raise ValueError(
                f"rules.required names {int(counts.max())} items, but capacity is {self.capacity}"
            )
        required, order = self.required.sort(dim=-1, descending=True, stable=True)
        if (required & ~self._within_caps(order)).any():
            raise ValueError(
                "rules.required names more items of a category than its cap allows, or an id twice"
            )


def limits_of(
    rules: Rules | None, shape: tuple[int, ...], capacity: int, outside_option: bool
) -> Limits:
    """For a kernel. Rules that are not plainly in order are declined."""
    if rules is None:
        return _FREE[bool(outside_option)]
    decline_unless(type(rules) is Rules and (rules.categories is None) == (rules.caps is None))
    caps, keys, values, other = rules.caps, _NONE, _NONE, capacity
    if type(caps) is int:
        other = caps
    elif isinstance(caps, Mapping):
        decline_unless(all(type(n) is int and 0 <= n < 2**63 for n in (*caps, *caps.values())))
        keys, values = np.array(sorted(caps.items()), np.int64).reshape(-1, 2).T.copy()
    elif caps is not None:
        values = array(caps, torch.int64) if isinstance(caps, Tensor) else np.array(caps)
        decline_unless(values.dtype == np.int64 and values.ndim == 1)
        decline_unless(len(values) and values.min() >= 0)
        keys, other = np.arange(len(values)), -1
    decline_unless(type(caps) is not int or 0 <= other < 2**63)
    categories = per_item(rules.categories, shape, torch.int64)
    required = per_item(rules.required, shape, torch.bool)
    fill = bool(rules.fill or not outside_option)
    return Limits(categories, required, keys, values, other, fill, float(outside_option))


def _earlier_equals(keys: Tensor, counted: Tensor) -> Tensor:
    """For each of `keys` `[..., N]`, how many `counted` ones before it are the same."""
    grouped, source = keys.sort(dim=-1, stable=True)
    grouped, counts = grouped.contiguous(), counted.gather(-1, source).long()
    before = counts.cumsum(-1) - counts
    rank = before - before.gather(-1, torch.searchsorted(grouped, grouped))
    return torch.empty_like(rank).scatter(-1, source, rank)


def gain_order(utilities: Tensor, margins: Tensor, tier: Tensor) -> tuple[Tensor, Tensor]:
    """The order by falling `tier`, then by falling exp(utility) * margin, and the tiers in it."""
    sign = margins.sign()
    # Gains come largest first and losses smallest first, without leaving the log domain.
    size = torch.where(sign == 0, utilities, sign * (utilities + margins.abs().log()))
    order = size.argsort(dim=-1, descending=True, stable=True)
    tier, by_tier = tier.gather(-1, order).sort(dim=-1, descending=True, stable=True)
    return order.gather(-1, by_tier), tier


def _item_caps(rules: Rules, categories: Tensor, capacity: int) -> Tensor:
    if (categories < -1).any():
        raise ValueError(f"rules.categories must be -1 or more, got {int(categories.min())}")
    if isinstance(rules.caps, Mapping):
        caps = torch.full_like(categories, capacity)
        for category, cap in rules.caps.items():
            members = categories == checks.integer("a category in rules.caps", category, 0)
            caps[members] = checks.integer("rules.caps", cap, 0)
        return caps
    caps = checks.indices("rules.caps", rules.caps, categories.device)
    if caps.dim() > 1 or not caps.numel() or (caps < 0).any():
        raise ValueError(f"rules.caps must be one or a list of counts, got {rules.caps}")
    if caps.dim():
        if (categories >= len(caps)).any():
            raise ValueError(f"rules.caps has no entry for category {int(categories.max())}")
        caps = caps[categories]
    return torch.where(categories < 0, capacity, caps)
