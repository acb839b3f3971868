"""What `Recommender` earns, and how soon `compare` tells. Usage: serving_revenue.py [CASE ...]"""

from collections import deque

import numpy as np
import torch
from common import SEED, header, row, run_cases

from tests.ledger_support import Clock
from tests.live_shop import BATCH, K, Shop, play, share
from tests.serving.test_comparison import verdicts
from torch_mnlb import agents, data, serving
from torch_mnlb.simulation.sample_shop import SampleShop

BATCHES, WAIT = 100, 20


class EquallyLate:
    """An `Adaptive` that gets every answer `WAIT` batches late."""

    def __init__(self, dim):
        self.agent, self.late = agents.Adaptive(dim, K, seed=0), deque()
        self.select = self.agent.select

    def update(self, *answer):
        self.late.append(answer)
        if len(self.late) > WAIT:
            self.agent.update(*self.late.popleft())


class ThroughRecommender:
    """Purchases are recorded at once, and nothing else is reported. A batch takes a second."""

    def __init__(self, dim):
        self.names = [f"x{n}" for n in range(dim)]
        keys = {"features": self.names, "item": "item", "score": "score", "reward": "price"}
        settings = {"wait": WAIT, "control": 0, "clock": Clock()}
        self.shop = serving.Recommender(
            "sqlite://", agents.Adaptive(dim, K, seed=0), **settings, **keys
        )

    def select(self, features, prices, scores, ids):
        self.offers, items = [], torch.full((BATCH, K), -1)
        for visit, own in enumerate(ids.tolist()):
            columns = dict(zip(self.names, features[visit].T, strict=True))
            columns |= {"item": own, "score": scores[visit], "price": prices[visit]}
            self.offers.append((offer := self.shop.offer(columns), own))
            items[visit, : len(offer.items)] = torch.tensor([own.index(n) for n in offer.items])
        return agents.Offer.from_items(features, items)

    def update(self, _, choices):
        for (offer, ids), choice in zip(self.offers, choices.tolist(), strict=True):
            if choice >= 0:
                self.shop.record(offer.ticket, ids[choice])
        self.shop.learn()
        self.shop.clock.now += 1


def timeout():
    def earned(agent=None, **options):
        shops = [Shop(SEED + number) for number in (1, 2, 3)]
        rows = [play(shop, BATCHES, agent=agent and agent(shop.dim), **options) for shop in shops]
        return f"{share(np.concatenate(rows)):.1%}"

    header("answers", "share of the best revenue")
    row("purchases at once, and silences after the timeout", earned(wait=WAIT))
    row("all after the timeout", earned(EquallyLate))
    row("through Recommender", earned(ThroughRecommender))


def false_verdicts():
    header("control", "tests of 500 that ever gave a verdict")
    for control in (0.05, 0.5):
        seeds = range(10_000 + SEED, 10_500 + SEED)
        row(control, sum(set(verdicts(seed, control)) != {"cannot tell"} for seed in seeds))


def visits_to_a_verdict(seed, control, most=150_000):
    """The shop's offers so far, which are random, are the control. It looks every 500 visits."""
    world = SampleShop(30_000, SEED)
    keys = {"items": world.items, "item": "item", "features": ["stars", "price"]}
    agent = data.fit(world.log(), round="visit", choice="bought", position="slot", **keys).agent
    keys = {"score": "existing", "reward": "price", "control": control, "clock": Clock()}
    shop = serving.Recommender("sqlite://", agent, **keys)
    world.generator = np.random.default_rng(seed)
    columns = world.items.to_dict("list")
    for visits in range(500, most + 1, 500):
        for user in world.visitors(500):
            existing = world.generator.random(len(world.items)) - np.log(columns["price"])
            offer = shop.offer(columns | {"existing": existing}, user=f"{seed}-{user}")
            if (item := world.purchase(user, offer.items)) is not None:
                shop.record(offer.ticket, item)
        shop.clock.now += 1800
        shop.learn()
        if (result := shop.compare()).verdict != "cannot tell":
            return visits, result.verdict
    return most, "cannot tell"


def sample_shop():
    header("control", "median visits to a verdict", "least and most", "verdicts")
    for control in (0.05, 0.5):
        visits, said = zip(*(visits_to_a_verdict(n, control) for n in range(9)), strict=True)
        row(control, f"{np.median(visits):,.0f}", f"{min(visits):,} to {max(visits):,}", set(said))


if __name__ == "__main__":
    run_cases(timeout=timeout, false_verdicts=false_verdicts, sample_shop=sample_shop)
