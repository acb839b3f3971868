"""Customers who seldom buy, as in a real shop."""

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
    Units,
    in_units,
    normal,
    uniform,
)
from torch_mnlb.simulation.environments.disturbances import DisturbanceKeys, Disturbances

_SLOT_EFFECTS = (0.0, -0.3, -0.5, -0.7, -0.85)
_BASE_UTILITY = -6.1


class Shop(Environment):
    """A catalogue, users with tastes, and a stale model whose best `candidates` are on offer.

    Items have an embedding e of about unit norm, a known quality q ~ N(0, 1), a hidden effect
    h ~ N(0, 0.25²), and a log-normal price with median 40 and σ = 0.7. A user is u ~ N(0, I). With
    a taste t = 0.5·(1 + 0.7·noise) for each dimension:

        truth = -6.1 + (u∘t)ᵀe + 0.4q + h - 0.012·price
        score = -6.1 + 0.5·uᵀe + 0.25q - 0.008·price

    The features are u∘e, q and the price, which is the reward too. Slots after the fifth add what
    the fifth does. A `bare` shop gives no scores or ids. The other keys are `Disturbances`.
    """

    def __init__(
        self,
        items: int = 2000,
        embedding_dim: int = 16,
        candidates: int = 100,
        norm_bound: float | None = None,
        feature_scale: Units = None,
        *,
        runs: int,
        seed: int,
        capacity: int = 5,
        bare: bool = False,
        **disturbances: Unpack[DisturbanceKeys],
    ) -> None:
        super().__init__(runs=runs, seed=seed, candidates=candidates, capacity=capacity)
        self.bare, self.disturbances = checks.flag("env.bare", bare), Disturbances(**disturbances)
        checks.integer("env.items", items, self.candidates)
        self.dim = checks.integer("env.embedding_dim", embedding_dim) + 2
        self.norm_bound, self.units = norm_bound, self.check_units(feature_scale)
        generator = self.seeded("catalogue")
        self.embeddings = normal(generator, self.runs, items, embedding_dim) / embedding_dim**0.5
        self.quality, hidden, price = normal(generator, 3, self.runs, items)
        self.hidden, self.prices = 0.25 * hidden, 40 * (0.7 * price).exp()
        taste = 0.5 * (1 + 0.7 * normal(generator, self.runs, embedding_dim))
        self.weight = torch.cat([taste, taste.new_tensor([0.4, -0.012]).expand(self.runs, 2)], -1)
        slots = torch.arange(self.capacity).clamp_max(len(_SLOT_EFFECTS) - 1)
        self.positions = taste.new_tensor(_SLOT_EFFECTS)[slots]

    @property
    def feature_names(self) -> list[str]:
        return [*(f"match{index + 1}" for index in range(self.dim - 2)), "quality", "price"]

    def draw(self, generator: torch.Generator, start: int) -> Block:
        users = normal(generator, self.runs, BLOCK, self.dim - 2)
        general = _BASE_UTILITY + 0.25 * self.quality - 0.008 * self.prices
        scores = general.unsqueeze(1).baddbmm(users, self.embeddings.mT, alpha=0.5)
        scores, ids = (part.transpose(0, 1).contiguous() for part in scores.topk(self.candidates))
        users, run = users.transpose(0, 1), torch.arange(self.runs).unsqueeze(-1)
        prices = self.prices[run, ids]
        known = torch.stack([self.quality[run, ids], prices], -1)
        features = torch.cat([users.unsqueeze(-2) * self.embeddings[run, ids], known], -1)
        utilities = _BASE_UTILITY + matvec(features, self.weight) + self.hidden[run, ids]
        rounds, events = torch.arange(start, start + BLOCK), self.disturbances
        utilities += events.level(rounds).view(-1, 1, 1)
        trends = range(start // events.length, (start + BLOCK) // events.length + 2)
        for number in trends if events.trends else ():
            trend = normal(self.seeded("trend", number), *self.hidden.shape)
            utilities += events.trend(rounds, number).view(-1, 1, 1) * trend[run, ids]
        events.spoil(rounds, features, generator)
        given = (None, None) if self.bare else (scores, ids)
        weight = self.weight.expand(BLOCK, -1, -1)
        return in_units(Block(features, utilities, prices, users, weight, *given), self.units)

    def appeal(self, number: int, block: Block) -> Tensor:
        appeal, rounds = super().appeal(number, block), number * BLOCK + torch.arange(BLOCK)
        draws = uniform(self.seeded("reports", number), BLOCK, self.runs)
        lost = draws < self.disturbances.lost(rounds).unsqueeze(-1)
        appeal[..., -1].masked_fill_(lost, torch.inf)
        return appeal


class RarePurchases(Environment):
    """A base utility of -4, Gaussian features, and a price in its own units that is the reward.

    The Gaussian features' weights are N(0, 1/dim). Prices are log-normal with median 40 and
    σ = 0.5, and each unit costs 0.02 of utility. Agents are not given a constant.
    """

    def __init__(
        self,
        dim: int = 8,
        norm_bound: float = 5.0,
        feature_scale: Units = None,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        self.dim = checks.integer("env.dim", dim) + 1
        self.norm_bound, self.units = norm_bound, self.check_units(feature_scale)
        taste = normal(self.seeded("instance"), self.runs, dim) / dim**0.5
        self.weight: Tensor = torch.nn.functional.pad(taste, (0, 1), value=-0.02)

    @property
    def feature_names(self) -> list[str]:
        return [*super().feature_names[:-1], "price"]

    def draw(self, generator: torch.Generator, start: int) -> Block:
        features = normal(generator, BLOCK, self.runs, self.candidates, self.dim)
        features[..., -1] = prices = 40 * (0.5 * features[..., -1]).exp()
        weight = self.weight.expand(BLOCK, -1, -1)
        block = Block(features, matvec(features, weight) - 4, prices, weight=weight)
        return in_units(block, self.units)
