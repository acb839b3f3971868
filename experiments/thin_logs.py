"""`evaluate` where the logged policy seldom made the agent's offers. Usage: thin_logs.py [CASE ...]

The log is a learning `Adaptive`'s own, or one of random offers from a long tail. Where the form is
wrong, utility bends with the price and the stars, and each item has an effect of its own.
"""

import warnings

import numpy as np
import pandas as pd
import torch
from common import SEED, header, row, run_cases

from torch_mnlb import agents, data, functional

SHOPS, VISITS, BATCH, CANDIDATES, SHOWN = 20, 8000, 200, 10, 2
KEYS = {"round": "visit", "choice": "bought", "item": "item", "features": ["stars", "price"]}
KEYS |= {"reward": "price", "shown": "shown", "propensity": "propensity"}


class World:
    def __init__(self, seed, size, is_bent, learns):
        torch.manual_seed(seed)
        stars, self.prices = (
            2.5 + 2.5 * torch.rand(size).double(),
            10 + 80 * torch.rand(size).double(),
        )
        self.features = torch.stack([stars, self.prices], -1)
        self.utility = -4 + 0.8 * stars - 0.02 * self.prices
        if is_bent:
            self.utility += (
                0.5 * torch.randn(size)
                - 0.5 * (stars - 3.75) ** 2
                - 0.0004 * (self.prices - 50) ** 2
                + 0.4
            )
        self.ids = torch.rand(VISITS, size).topk(CANDIDATES).indices
        logger = (
            agents.Adaptive(2, SHOWN, seed=seed) if learns else agents.Uniform(2, SHOWN, seed=seed)
        )
        self.log = pd.concat(
            [self.visits(logger, part) for part in torch.arange(VISITS).split(BATCH)]
        )

    def visits(self, logger, part):
        ids = self.ids[part]
        given = {"ids": ids} if logger.takes_scores_and_ids else {}
        offer = logger.select(self.features[ids], self.prices[ids], **given, propensities=True)
        items = offer.items
        chances = functional.mnl_probabilities(
            self.utility[ids.gather(1, items.relu())], items >= 0
        )
        choice = torch.cat([items, -torch.ones(len(ids), 1, dtype=int)], 1).gather(
            1, chances.multinomial(1)
        )
        logger.update(offer, choice[:, 0])
        placed = items[..., None] == torch.arange(CANDIDATES)
        columns = {"visit": part[:, None].expand_as(ids), "item": ids, "price": self.prices[ids]}
        columns |= {"stars": self.features[ids, 0], "bought": choice == torch.arange(CANDIDATES)}
        columns |= {
            "shown": placed.any(1),
            "propensity": (placed * offer.propensities[..., None]).sum(1),
        }
        return pd.DataFrame({name: values.flatten() for name, values in columns.items()})

    def revenue(self, shown):
        ids = self.ids.gather(1, shown.relu())
        return (
            functional.expected_revenue(self.utility[ids], self.prices[ids], shown >= 0)
            .mean()
            .item()
        )

    def policies(self):
        """Greedy agents with random weights, and what each earns against the logged policy."""
        flags = torch.tensor(self.log.shown.to_numpy()).view(VISITS, -1)
        top = flags.float().topk(SHOWN)
        logged = self.revenue(top.indices.where(top.values > 0, -1))
        for _ in range(40):
            agent = agents.Greedy(2, SHOWN)
            weight = torch.randn(2).double() * torch.tensor([1.0, 0.03]) + torch.tensor([0, -0.02])
            level = -3 - weight @ self.features.mean(0)
            agent.start_from(torch.cat([weight, level[None]]), torch.eye(3).double(), 1)
            yield (
                agent,
                self.revenue(agent.select(self.features[self.ids], self.prices[self.ids]).items)
                / logged,
            )


def verdicts():
    header(
        "log",
        "the model's form",
        "about half as good: called worse",
        "false verdicts",
        "as good or better: called worse",
    )
    for name, size, learns in (
        ("its own, 12 items", 12, True),
        ("its own, 300 items", 300, True),
        ("random, 3,000 items", 3000, False),
    ):
        for is_bent in (False, True):
            found = []
            for shop in range(SHOPS):
                world = World(SEED + shop, size, is_bent, learns)
                policies = list(world.policies())
                for wanted in (0.5, 1.03):
                    agent, ratio = min(policies, key=lambda pair: abs(pair[1] - wanted))
                    found.append((ratio, data.evaluate(agent, world.log, **KEYS).verdict))
            ratio, said = map(np.array, zip(*found, strict=True))
            half, good = (ratio > 0.4) & (ratio < 0.6), ratio >= 1
            wrong = np.where(good, said == "worse", said == "better")[said != "cannot tell"]
            counts = [f"{(said[own] == 'worse').sum()} of {own.sum()}" for own in (half, good)]
            row(
                name,
                "wrong" if is_bent else "right",
                counts[0],
                f"{wrong.sum()} of {len(wrong)}",
                counts[1],
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_cases(verdicts=verdicts)
