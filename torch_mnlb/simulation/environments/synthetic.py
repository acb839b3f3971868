"""The paper's environment, and variations of it."""

import math
from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._linalg import matvec
from torch_mnlb.simulation.environments.base import (
    BLOCK,
    Block,
    Common,
    Environment,
    Runs,
    Units,
    in_ball,
    in_units,
    on_sphere,
    uniform,
)


class _Options(Runs, total=False):
    """The keywords of `Paper` that all its variations pass on."""

    rewards: str
    feature_scale: Units


class _OneHotOptions(_Options, total=False):
    norm_bound: float
    boundary: bool


class _NonlinearOptions(_Options, total=False):
    candidates: int


class _DriftingOptions(_OneHotOptions, _NonlinearOptions, total=False):
    dim: int


class Paper(Environment):
    """w* uniform in the ball of radius B, and fresh features from the unit ball every round.

    Args:
        rewards: "random" draws them from [0, 1]; "uniform" makes them all 1, as the paper calls it.
        boundary: put w* on the ball's surface, the hardest case for a confidence set.
        feature_scale: show agents the features in other units: one factor, or one for each.
    """

    has_intercept = False

    norm_bound: float

    def __init__(
        self,
        dim: int = 5,
        norm_bound: float = 1.0,
        rewards: str = "random",
        boundary: bool = False,
        feature_scale: Units = None,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        checks.one_of("env.rewards", rewards, ("random", "uniform"))
        self.dim, self.rewards = checks.integer("env.dim", dim), rewards
        self.norm_bound = checks.positive("env.norm_bound", norm_bound)
        draw = on_sphere if boundary else in_ball
        self.weight = self.norm_bound * draw(self.seeded("instance"), self.runs, dim)
        self.units = self.check_units(feature_scale)

    def draw(self, generator: torch.Generator, start: int) -> Block:
        features, weight = self._features(generator), self._weight(start)
        rewards = uniform(generator, *features.shape[:-1]) if self.rewards == "random" else None
        block = Block(features, matvec(features, weight), rewards, weight=weight)
        return in_units(block, self.units)

    def _features(self, generator: torch.Generator) -> Tensor:
        return in_ball(generator, BLOCK, self.runs, self.candidates, self.dim)

    def _weight(self, start: int) -> Tensor:
        return self.weight.expand(BLOCK, -1, -1)


class FixedCatalogue(Paper):
    """The same items every round, so that nothing explores on the agent's behalf."""

    def _features(self, generator: torch.Generator) -> Tensor:
        items = in_ball(self.seeded("catalogue"), self.runs, self.candidates, self.dim)
        return items.expand(BLOCK, -1, -1, -1)


class OneHot(Paper):
    """Items known by identity alone: one says nothing about another."""

    def __init__(self, candidates: int = 20, **settings: Unpack[_OneHotOptions]) -> None:
        dim = checks.integer("env.candidates", candidates)
        super().__init__(dim, candidates=candidates, **settings)

    def _features(self, generator: torch.Generator) -> Tensor:
        return torch.eye(self.dim, dtype=torch.float64).expand(BLOCK, self.runs, -1, -1)


class Drifting(Paper):
    """w* turns in a random plane, once around in `period` rounds."""

    def __init__(self, period: float = 3000, **settings: Unpack[_DriftingOptions]) -> None:
        super().__init__(**settings)
        checks.integer("env.dim", self.dim, 2)
        self.period = checks.positive("env.period", period)
        other = on_sphere(self.seeded("plane"), self.runs, self.dim)
        length = self.weight.norm(dim=-1, keepdim=True)
        other -= (other * self.weight).sum(-1, keepdim=True) * self.weight / length**2
        self.quarter_turn = length * torch.nn.functional.normalize(other, dim=-1)

    def _weight(self, start: int) -> Tensor:
        time = torch.arange(start, start + BLOCK, dtype=torch.float64).view(-1, 1, 1)
        angle = 2 * math.pi * time / self.period
        return angle.cos() * self.weight + angle.sin() * self.quarter_turn


class Ranked(Paper):
    """A customer who picks an item also ranks the next best, `length` items in all."""

    def __init__(self, length: int = 3, **settings: Unpack[_DriftingOptions]) -> None:
        super().__init__(**settings)
        self.ranking_length = checks.integer("env.length", length)


class Nonlinear(Paper):
    """Utility 2cos(2πs) - s/2 - 2 of s = xᵀw*, ‖w*‖ = 1. Agents see x and a constant."""

    def __init__(
        self, dim: int = 3, norm_bound: float = 5.0, **settings: Unpack[_NonlinearOptions]
    ) -> None:
        super().__init__(dim, 1.0, boundary=True, **settings)
        self.dim, self.norm_bound = dim + 1, checks.positive("env.norm_bound", norm_bound)

    def _features(self, generator: torch.Generator) -> Tensor:
        return in_ball(generator, BLOCK, self.runs, self.candidates, self.dim - 1)

    def draw(self, generator: torch.Generator, start: int) -> Block:
        features, score, rewards, *_ = super().draw(generator, start)
        utilities = 2 * torch.cos(2 * math.pi * score) - score / 2 - 2
        return Block(torch.nn.functional.pad(features, (0, 1), value=1.0), utilities, rewards)
