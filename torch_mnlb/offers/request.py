"""The checked arguments of one call to `select`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_mnlb import _checks as checks
from torch_mnlb.functional import Rules
from torch_mnlb.functional.assortment import optimise

Ragged = Tensor | Sequence[Tensor]


class Request(NamedTuple):
    """Rewards are zero under a false mask, but features may hold anything there."""

    features: Tensor
    rewards: Tensor | None
    mask: Tensor | None
    rules: Rules | None
    capacity: int
    outside_option: bool
    row_bound: float  # no available item has a larger norm

    def best(self, utilities: Tensor) -> Tensor:
        """The allowed items `[..., capacity]` that would earn most, were these the utilities."""
        return optimise(
            utilities, self.rewards, self.capacity, self.mask, self.rules, self.outside_option
        )

    def repeated(self, times: int) -> "Request":
        """The same request `times` over, along a new leading dimension."""
        return self._map(lambda part: part.expand(times, *part.shape))

    def at(self, rows: Tensor | slice) -> "Request":
        """Some candidates of a single request that has no rules."""
        return self._map(lambda part: part[rows])

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Request":
        features, rewards, mask = (None if part is None else change(part) for part in self[:3])
        assert features is not None
        return self._replace(features=features, rewards=rewards, mask=mask)


def padded(
    features: Sequence[Tensor], rewards: Ragged | None, mask: Ragged | None
) -> tuple[Tensor, Tensor | None, Tensor]:
    """Requests with different numbers of candidates, as one masked batch."""
    if not features:
        raise ValueError("features must hold at least one request, got an empty list")
    sizes = [checks.tensor("each request's features", part, 2).shape[:-1] for part in features]

    def join(name: str, parts: Any, item_axis: int) -> Tensor:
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
    joined = None if rewards is None else join("rewards", rewards, -1)
    return join("features", features, -2), joined, join("mask", mask, -1)
