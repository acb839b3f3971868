"""The checked raw inputs of one call to an agent that has a model of its own."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb.encoders.inputs import Inputs, Named, each, named


class RawRequest(NamedTuple):
    """`items` `[..., N, *item]`, `context` `[..., *user]` and `shown` `[..., N]`."""

    items: Named
    context: Named
    shown: Tensor

    def checked(self) -> "RawRequest":
        checks.leading("inputs", self.items, self.shown.shape, self.shown)
        checks.leading("context", self.context, self.shown.shape[:-1])
        return self

    def by_learner(self, batch_shape: tuple[int, ...]) -> Iterator["RawRequest"]:
        axis = self.shown.dim() - 1 - len(batch_shape)
        flat = each(lambda value: value.flatten(axis, axis + len(batch_shape) - 1), self.as_rows())
        for learner in range(math.prod(batch_shape)):
            yield self.from_rows({key: value.select(axis, learner) for key, value in flat.items()})

    def as_rows(self) -> Named:
        parts = {"item": self.items, "context": self.context}
        rows = {f"{kind}:{key}": value for kind in parts for key, value in parts[kind].items()}
        return rows | {"shown": self.shown}

    @classmethod
    def from_rows(cls, rows: Named) -> "RawRequest":
        def part(kind: str) -> Named:
            return {key.removeprefix(kind): v for key, v in rows.items() if key.startswith(kind)}

        items, context = part("item:"), part("context:")
        return cls(items, context, rows["shown"])


def raw_request(
    inputs: Inputs,
    context: Inputs | None,
    rewards: Tensor | None,
    mask: Tensor | None,
    batch_shape: tuple[int, ...],
    item_dims: int | None,
    rank: int | None = None,
) -> RawRequest:
    """Find where `[*requests, *batch_shape, N]`, of `rank` dimensions, ends and an item begins."""
    items = named("inputs", inputs)
    if not items:
        raise TypeError("inputs must be a tensor or a dict of tensors, got None")
    first, single = min(items.values(), key=Tensor.dim), len(batch_shape) + 1
    if rank is None and item_dims is not None:
        rank = first.dim() - item_dims
    if rank is None:
        given = [part for part in (rewards, mask) if part is not None]
        ranks = [checks.tensor("rewards or mask", part).dim() for part in given]
        vectors = not ranks and first.is_floating_point() and first.dim() == single + 2
        rank = max([single + vectors, *ranks])
    shape = first.shape[:rank]
    if rank < single or len(shape) < rank or shape[rank - single : -1] != batch_shape:
        expected = ", ".join(map(str, ["*requests", *batch_shape, "N", "*item"]))
        raise ValueError(f"inputs must have shape [{expected}], got {list(first.shape)}")
    shown = checks.mask(mask, shape, first.device)
    if shown is None:
        shown = first.new_ones(shape, dtype=torch.bool)
    return RawRequest(items, named("context", context), shown).checked()
