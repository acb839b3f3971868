"""What happens to a shop's live traffic."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import TypedDict

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._constants import MAX_MAGNITUDE

_PLACEHOLDER_VISITS = 5


class DisturbanceKeys(TypedDict, total=False):
    sale: float
    nights: float
    outage: float
    bots: float
    trends: float
    placeholder: float | None
    gaps: float
    start: int
    length: int
    period: int


@dataclass(frozen=True)
class Disturbances:
    """Each is off by default. `start`, `length` and `period` are in rounds.

    Attributes:
        sale: added to every utility, for `length` rounds from `start`.
        nights: added to every utility for half of each `period`, and taken off for the other half.
        outage: the share of purchases reported as nothing, for `length` rounds from `start`.
        bots: that share in the first quarter of each `period`.
        trends: the standard deviation of a part of each item's utility that is new every `length`.
        placeholder: what one candidate has for every feature, in five visits from `start`.
        gaps: the share of qualities that are NaN.
    """

    sale: float = 0.0
    nights: float = 0.0
    outage: float = 0.0
    bots: float = 0.0
    trends: float = 0.0
    placeholder: float | None = None
    gaps: float = 0.0
    start: int = 10_240
    length: int = 7680
    period: int = 5120

    def __post_init__(self) -> None:
        for name in ("outage", "bots", "gaps"):
            checks.positive(f"env.{name}", getattr(self, name), or_zero=True, at_most=1)
        for name in ("nights", "trends"):
            checks.positive(f"env.{name}", getattr(self, name), or_zero=True)
        for name, least in (("start", 0), ("length", 1), ("period", 1)):
            checks.integer(f"env.{name}", getattr(self, name), least)
        for name, value in (("sale", self.sale), ("placeholder", self.placeholder or 0)):
            if not isinstance(value, Real) or not abs(value) <= MAX_MAGNITUDE:
                raise ValueError(f"env.{name} must be within ±{MAX_MAGNITUDE:g}, got {value!r}")

    def level(self, rounds: Tensor) -> Tensor:
        """What is added to every utility in these `rounds`."""
        by_day = (rounds % self.period < self.period / 2).double()
        return self.sale * self._during(rounds, self.length) + self.nights * (2 * by_day - 1)

    def lost(self, rounds: Tensor) -> Tensor:
        """The share of their purchases that goes unreported."""
        crawled = (rounds % self.period < self.period / 4).double()
        return 1 - (1 - self.outage * self._during(rounds, self.length)) * (1 - self.bots * crawled)

    def trend(self, rounds: Tensor, number: int) -> Tensor:
        """How much of the trend that peaks in round `number`·`length` is felt in these."""
        distance = (rounds.double() / self.length - number).abs()
        return self.trends * (distance * math.pi / 2).cos() * (distance < 1)

    def spoil(self, rounds: Tensor, features: Tensor, generator: torch.Generator) -> None:
        """Change `features` `[rounds, runs, N, d]`, whose last but one is quality."""
        if self.gaps:
            unknown = torch.rand(features.shape[:-1], generator=generator) < self.gaps
            features[..., -2].masked_fill_(unknown, math.nan)
        if self.placeholder is not None:
            features[self._during(rounds, _PLACEHOLDER_VISITS) > 0, :, 0] = self.placeholder

    def _during(self, rounds: Tensor, length: int) -> Tensor:
        return ((self.start <= rounds) & (rounds < self.start + length)).double()
