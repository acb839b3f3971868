"""What a user's record with an item says about their next choice."""

from typing import TypeVar, Unpack

import torch
from torch import Tensor

from torch_mnlb._arrays import Array
from torch_mnlb._constants import CLEAR_FAVOURITE, FAVOURITE_PRIOR
from torch_mnlb._state import Placement
from torch_mnlb.estimators.adaptive.id_table import IdTable

_PAIRING = 0x5851F42D4C957F2D  # An odd multiplier, which keeps the keys of different users apart.
_Whole = TypeVar("_Whole", Tensor, Array)


class PairTable(IdTable):
    """By pair of user and item, the sum of its `surprises`."""

    users: Tensor  # [rows]
    _by_row = (*IdTable._by_row, "users")

    def __init__(self, limit: int, **placement: Unpack[Placement]) -> None:
        super().__init__(2, limit, **placement)
        self._keep(users=self.ids)

    def register_pairs(self, users: Tensor, ids: Tensor, shown: Tensor, now: int) -> Tensor:
        """`register`, for `users` `[..., 1]` and their `ids` `[..., K]`."""
        rows = self.register(pair_keys(users, ids), shown & (users != -1), now)
        self.users[rows], self.users[0] = users.expand_as(rows), 0
        return rows

    def forget_users(self, users: Tensor) -> None:
        used = slice(1, len(self) + 1)
        self.forget(self.ids[used][torch.isin(self.users[used], users)])

    def merge_users(self, sources: Tensor, targets: Tensor, now: int) -> None:
        """`sources` are sorted, and each has its entry in `targets`."""
        rows = torch.isin(self.users[1 : len(self) + 1], sources).nonzero().flatten() + 1
        keys, old = self.ids[rows], self.users[rows]
        new = targets[torch.searchsorted(sources, old)]
        rows = self.merge(keys, pair_keys(new - old, keys), now)
        self.users[rows], self.users[0] = new, 0


def pair_keys(users: _Whole, ids: _Whole) -> _Whole:
    return users * _PAIRING + ids


def surprises(sold: Tensor, expected: Tensor) -> Tensor:
    """`[..., 2]`: a purchase by how unlikely it was, and a refusal by how likely a purchase was.

    The ratio of their sums estimates the user's odds for the item over anyone's (Mantel and
    Haenszel 1959).
    """
    return torch.stack([sold * (1 - expected), (1 - sold) * expected], -1)


def favourite_terms(records: Tensor) -> tuple[Tensor, Tensor]:
    """What `records` `[..., 2]` add to a utility, and their three entries of the design.

    Two are the log of the odds ratio, and whether the item was ever bought. Their weights take the
    place of a spread among pairs, and unlike a spread they can be negative. A record that is clear
    by itself has the third instead, with a weight near 1, so that a reseller does not set those.
    """
    bought, refused = records.relu().unbind(-1)
    ratio = ((bought + FAVOURITE_PRIOR) / (refused + FAVOURITE_PRIOR)).log()
    clear = ((bought * ratio - bought + refused) / CLEAR_FAVOURITE - 1).clamp(0, 1)
    own = ((bought + FAVOURITE_PRIOR) / (refused + FAVOURITE_PRIOR / (1 + bought))).log()
    entries = ratio * (1 - clear), bought.sign() * (1 - clear), own * clear
    return own * clear, torch.stack(entries, -1)
