"""Customers who come back, and items that look alike."""

from typing import Unpack

import torch
from torch.nn.functional import one_hot

from torch_mnlb import _checks as checks
from torch_mnlb._linalg import matvec
from torch_mnlb.simulation.environments.base import (
    BLOCK,
    Block,
    Common,
    Environment,
    normal,
    uniform,
)


class Regulars(Environment):
    """Each customer has favourite brands, with the spread `loyalty`, and a thrift of their own.

        truth = -2.5 + likes[brand] + 0.4·quality - thrift·price

    The features are the brand's indicators, the quality, and the price, which is the reward too.
    """

    def __init__(
        self,
        items: int = 300,
        brands: int = 8,
        customers: int = 1000,
        loyalty: float = 1.5,
        norm_bound: float | None = None,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        checks.integer("env.items", items, self.candidates)
        self.dim, self.norm_bound = checks.integer("env.brands", brands) + 2, norm_bound
        generator = self.seeded("catalogue")
        people = (self.runs, checks.integer("env.customers", customers))
        brand = one_hot((uniform(generator, self.runs, items) * brands).long(), brands)
        quality, price = normal(generator, 2, self.runs, items, 1)
        self.table = torch.cat([brand, quality, 5 * (0.4 * price).exp()], -1)
        loyalty = checks.positive("env.loyalty", loyalty, or_zero=True)
        likes = loyalty * normal(generator, *people, brands)
        thrift = 0.3 * (0.5 * normal(generator, *people, 1)).exp()
        self.tastes = torch.cat([likes, torch.full_like(thrift, 0.4), -thrift], -1)

    @property
    def feature_names(self) -> list[str]:
        return [*(f"brand{index + 1}" for index in range(self.dim - 2)), "quality", "price"]

    def draw(self, generator: torch.Generator, start: int) -> Block:
        user = (uniform(generator, BLOCK, self.runs) * self.tastes.shape[1]).long()
        ids, run = self.sample_candidates(generator, self.table.shape[1]), torch.arange(self.runs)
        features = self.table[run.unsqueeze(-1), ids]
        utilities = matvec(features, self.tastes[run, user]) - 2.5
        return Block(features, utilities, features[..., -1].contiguous(), ids=ids, user=user)


class Lookalikes(Environment):
    """Items come in families of `size`, such as one shirt in five colours, under a nested logit.

        truth = -4.2 + (u∘t)ᵀe + 0.5·quality + hidden - 0.012·price

    A family shares its style e, quality and price, and most of the hidden effect. The features are
    u∘e for a new user u each round, the quality, and the price, which is the reward too.
    """

    def __init__(
        self,
        families: int = 80,
        size: int = 5,
        similarity: float = 0.7,
        style_dim: int = 6,
        norm_bound: float | None = None,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        self.size, self.norm_bound = checks.integer("env.size", size), norm_bound
        if self.candidates % size:
            raise ValueError(
                f"env.candidates must be whole families of {size}, got {self.candidates}"
            )
        checks.integer("env.families", families, self.candidates // size)
        self.similarity = checks.positive("env.similarity", similarity, or_zero=True, at_most=0.99)
        self.dim = checks.integer("env.style_dim", style_dim) + 2
        generator = self.seeded("catalogue")
        self.styles = normal(generator, self.runs, families, style_dim) / style_dim**0.5
        quality, price, hidden = normal(generator, 3, self.runs, families, 1)
        self.known = torch.cat([quality, 40 * (0.6 * price).exp()], -1)
        self.hidden = (0.3 * hidden + 0.1 * normal(generator, self.runs, families, size)).flatten(1)
        taste = 0.6 * (1 + 0.7 * normal(generator, self.runs, style_dim))
        self.weight = torch.cat([taste, taste.new_tensor([0.5, -0.012]).expand(self.runs, 2)], -1)

    @property
    def feature_names(self) -> list[str]:
        return [*(f"match{index + 1}" for index in range(self.dim - 2)), "quality", "price"]

    def draw(self, generator: torch.Generator, start: int) -> Block:
        draws = uniform(generator, BLOCK, self.runs, self.styles.shape[1])
        run = torch.arange(self.runs).unsqueeze(-1)
        groups = draws.topk(self.candidates // self.size).indices.repeat_interleave(self.size, -1)
        ids = groups * self.size + torch.arange(self.candidates) % self.size
        matches = normal(generator, BLOCK, self.runs, 1, self.dim - 2) * self.styles[run, groups]
        features = torch.cat([matches, self.known[run, groups]], -1)
        utilities = matvec(features, self.weight) + self.hidden[run, ids] - 4.2
        weight, prices = self.weight.expand(BLOCK, -1, -1), features[..., -1].contiguous()
        return Block(features, utilities, prices, weight=weight, ids=ids, groups=groups)
