"""The size of each feature, which lets a prior be set without knowing its unit."""

from typing import NamedTuple

import torch
from torch import Tensor


class Moments(NamedTuple):
    """Sums `[..., d]` of x - origin, its size and its square, over this many `items` `[..., 1]`."""

    items: Tensor
    total: Tensor
    size: Tensor
    square: Tensor

    @classmethod
    def of(cls, shifted: Tensor, shown: Tensor) -> "Moments":
        """From `shifted` `[..., N, d]`, which is zero where it is not `shown` `[..., N]`."""
        count = shown.sum(-1, keepdim=True).to(shifted.dtype)
        return cls(count, shifted.sum(-2), shifted.abs().sum(-2), shifted.square().sum(-2))

    @property
    def mean(self) -> Tensor:
        return self.total / self.items.clamp_min(1)

    def scales(self, origin: Tensor, centred: Tensor) -> Tensor:
        """Each feature's prior precision, were the spread of a utility 1; zero for a flat one.

        It is d·mean(x²), about the mean where `centred`, with d the features that are not flat. An
        indicator that is seldom on would get an absurdly wide prior, so the square of a typical
        deviation is the floor.
        """
        variance = (self.square / self.items.clamp_min(1) - self.mean.square()).relu()
        power = variance + torch.where(centred, 0, (origin + self.mean).square())
        typical = (self.square / self.size).nan_to_num(0)
        return torch.maximum((power > 0).sum(-1, keepdim=True) * power, typical.square())


def first_shown(rows: Tensor, shown: Tensor) -> Tensor:
    """The first row `[..., d]` of `[..., N, d]` that is shown.

    As an origin it is exact, where a mean would leave rounding errors in a constant feature.
    """
    return rows.take_along_dim(shown.byte().argmax(-1)[..., None, None], -2).squeeze(-2)
