"""The checked arguments of one call to `select`."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypedDict, cast

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torch_mnlb import _checks as checks
from torch_mnlb._linalg import deciles
from torch_mnlb.functional import Rules
from torch_mnlb.functional.assortment import Search
from torch_mnlb.functional.dinkelbach import offered, revenue_of
from torch_mnlb.functional.placement import by_gain
from torch_mnlb.functional.rules import Constraints
from torch_mnlb.offers.indices import offered_rows
from torch_mnlb.offers.offer import Offer

Ragged = Tensor | Sequence[Tensor]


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


class Call(NamedTuple):
    """The arguments of `select`, as they came."""

    features: Ragged | None
    rewards: Ragged | None = None
    mask: Ragged | None = None
    rules: Rules | None = None
    scores: Ragged | None = None
    ids: Ragged | None = None
    user: Tensor | Sequence[int] | int | None = None
    groups: Ragged | None = None

    @property
    def has_more_than_features(self) -> bool:
        return not (self.scores is self.ids is self.user is self.groups is None)


class Request(NamedTuple):
    """Rewards are zero under a false mask, but features may hold anything there."""

    features: Tensor
    rewards: Tensor | None
    mask: Tensor | None
    rules: Rules | None
    capacity: int
    outside_option: bool
    row_bound: float  # No available item has a larger norm.
    scores: Tensor | None = None
    ids: Tensor | None = None
    user: Tensor | None = None
    groups: Tensor | None = None

    @property
    def shown(self) -> Tensor:
        """The mask, also where none was given."""
        if self.mask is None:
            return self.features.new_ones(self.features.shape[:-1], dtype=torch.bool)
        return self.mask

    @property
    def score_deciles(self) -> Tensor | None:
        if self.scores is None:
            return None
        return deciles(self.scores.double().where(self.shown, torch.nan))

    def best(self, utilities: Tensor, positions: Tensor | None = None) -> Tensor:
        """The allowed items `[..., capacity]` that would earn most, were these the utilities."""
        limits = self.capacity, self.mask, self.rules, self.outside_option
        search = Search(self.rewards, *limits, positions)
        items = search.best(utilities)
        # A repeated id is rare, so only the requests that offer one pay for ruling it out.
        return search._replace(ids=self.ids).best(utilities) if self.repeats_an_id(items) else items

    def best_nested(
        self, utilities: Tensor, similarity: Tensor, positions: Tensor | None
    ) -> Tensor:
        """`best_first`, where the items of a group are look-alikes."""
        assert self.groups is not None
        limits = self.capacity, self.shown, self.rules, self.outside_option, positions, self.ids
        return Search(self.rewards, *limits).best_nested(utilities, self.groups, similarity)

    def repeats_an_id(self, items: Tensor) -> bool:
        if self.ids is None or not self.ids.numel():
            return False
        ids, shown = offered(self.ids, items), items >= 0
        same = (ids.unsqueeze(-1) == ids.unsqueeze(-2)) & shown.unsqueeze(-1) & shown.unsqueeze(-2)
        return bool(same.triu(1).any())

    def best_first(self, utilities: Tensor) -> Tensor:
        """`best`, with the item that gains most from a good slot first, whatever the rules."""
        items = self.best(utilities)
        if self.rewards is None:
            return by_gain(items, utilities, torch.ones_like(utilities), utilities.new_zeros(()))
        shown = offered(utilities, items), offered(self.rewards, items), items >= 0
        return by_gain(items, utilities, self.rewards, revenue_of(*shown, self.outside_option))

    def check_allowed(self, items: Tensor) -> Tensor:
        """The caller's own `items`, padded to the capacity, if mask and rules allow them."""
        if items.shape[-1] > self.capacity:
            raise ValueError(f"items has {items.shape[-1]} slots, above capacity {self.capacity}")
        taken = pad(torch.zeros_like(self.shown), (1, 0)).scatter(-1, items + 1, True)[..., 1:]
        if (taken & ~self.shown).any():
            raise ValueError("items holds a candidate that the mask makes unavailable")
        if self.repeats_an_id(items):
            raise ValueError("items shows the same id twice")
        if self.rules is not None:
            Constraints(self.rules, self.shown, self.capacity, self.ids).check_offer(taken)
        return pad(items, (0, self.capacity - items.shape[-1]), value=-1)

    def offer(self, items: Tensor) -> Offer:
        """The offer of these `items`, with copies of what was given about them."""
        parts = self.scores, self.ids, self.groups
        scores, ids, groups = (None if p is None else offered_rows(p, items) for p in parts)
        user = None if self.user is None else self.user.clone()
        features = offered_rows(self.features, items)
        given = {"scores": scores, "ids": ids, "user": user, "groups": groups}
        return Offer(items, features, {}, {}, score_deciles=self.score_deciles, **given)

    def repeated(self, times: int) -> "Request":
        """The same request `times` over, along a new leading dimension."""
        return self._map(lambda part: part.expand(times, *part.shape))

    def at(self, rows: Tensor | slice) -> "Request":
        """Some candidates of a single request that has no rules."""
        return self._map(lambda part: part[rows])

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Request":
        return Request._make(change(part) if isinstance(part, Tensor) else part for part in self)


def no_features(*per_item: Ragged | None) -> Ragged:
    """Features `[..., N, 0]` for a request that has only scores, ids, rewards or a mask."""
    given = [part for part in per_item if part is not None]
    if not given:
        raise TypeError("with no features, give scores, ids or rewards to tell what the items are")
    if isinstance(given[0], list | tuple):
        return [checks.tensor("each request's part", p).new_zeros(*p.shape, 0) for p in given[0]]
    widest = max((checks.tensor("scores, ids, rewards or mask", p) for p in given), key=Tensor.dim)
    return widest.new_zeros(*widest.shape, 0)


def padded(
    features: Sequence[Tensor], mask: Ragged | None, **others: Ragged | None
) -> list[Tensor | None]:
    """Requests with different numbers of candidates as one batch: features, mask and the others."""
    if not features:
        raise ValueError("features must hold at least one request, got an empty list")
    sizes = [checks.tensor("each request's features", part, 2).shape[:-1] for part in features]

    def join(name: str, parts: Ragged, item_axis: int) -> Tensor:
        got = [checks.tensor(name, part).shape[: len(sizes[0])] for part in parts]
        if got != sizes:
            raise ValueError(
                f"{name} must have shapes {[*map(list, sizes)]}, got {[*map(list, got)]}"
            )
        try:
            rows = pad_sequence([part.movedim(item_axis, 0) for part in parts], batch_first=True)
        except RuntimeError as error:
            raise ValueError(f"{name} may differ only in the number of items: {error}") from None
        return rows.movedim(1, item_axis)

    if len({part.shape[-1] for part in features}) > 1:
        raise ValueError(f"features must agree in d, got {[list(f.shape) for f in features]}")
    if mask is None:
        mask = [part.new_ones(part.shape[:-1], dtype=torch.bool) for part in features]
    joined = [None if parts is None else join(name, parts, -1) for name, parts in others.items()]
    return [join("features", features, -2), join("mask", mask, -1), *joined]
