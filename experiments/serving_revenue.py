"""What `Recommender` earns, and how soon `compare` tells. Usage: serving_revenue.py [CASE ...]"""

from collections import deque
from functools import partial

import numpy as np
import torch
from common import SEED, header, row, run_cases

from tests.ledger_support import Clock
from tests.live_shop import BATCH, K, Shop, play, share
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
    """A batch takes a second. Purchases above `late_above` come well after the `wait`."""

    def __init__(self, dim, wait=WAIT, late_above=np.inf):
        self.wait, self.late_above, self.late = wait, late_above, deque()
        self.names = [f"x{n}" for n in range(dim)]
        keys = {"features": self.names, "item": "item", "score": "score", "reward": "price"}
        settings = {"wait": wait, "control": 0, "clock": Clock()}
        self.shop = serving.Recommender(
            "sqlite://", agents.Adaptive(dim, K, seed=0), **settings, **keys
        )

    def select(self, features, prices, scores, ids):
        self.prices = prices
        self.offers, items = [], torch.full((BATCH, K), -1)
        for visit, own in enumerate(ids.tolist()):
            columns = dict(zip(self.names, features[visit].T, strict=True))
            columns |= {"item": own, "score": scores[visit], "price": prices[visit]}
            self.offers.append((offer := self.shop.offer(columns), own))
            items[visit, : len(offer.items)] = torch.tensor([own.index(n) for n in offer.items])
        return agents.Offer.from_items(features, items)

    def update(self, _, choices):
        now, later = [], []
        for visit, choice in enumerate(choices.tolist()):
            if choice >= 0:
                (offer, ids), is_late = (
                    self.offers[visit],
                    self.prices[visit, choice] > self.late_above,
                )
                (later if is_late else now).append((offer.ticket, ids[choice]))
        self.late.append(later)
        for purchase in now + (self.late.popleft() if len(self.late) > 2 * self.wait + 3 else []):
            self.shop.record(*purchase)
        self.shop.learn()
        self.shop.clock.now += 1


def earned(agent=None, skipped=0, **options):
    shops = [Shop(SEED + number) for number in (1, 2, 3)]
    rows = [play(shop, BATCHES, agent=agent and agent(shop.dim), **options) for shop in shops]
    return f"{share(np.concatenate([part[skipped:] for part in rows])):.1%}"


def timeout():
    header("answers", "share of the best revenue")
    row("purchases at once, and silences after the timeout", earned(wait=WAIT))
    row("all after the timeout", earned(EquallyLate))
    row("through Recommender", earned(ThroughRecommender))


def late():
    header("late purchases", "share of the best revenue")
    for name, price in (("none", np.inf), ("above a price of 45", 45), ("all", 0)):
        row(name, earned(partial(ThroughRecommender, wait=1, late_above=price)))


def visits_to_a_verdict(seed, control, most=150_000):
    """The shop's offers so far, which are random, are the control. It looks every 500 visits."""
    world = SampleShop(30_000, SEED)
    keys = {"items": world.items, "item": "item", "features": ["stars", "price"]}
    agent = data.fit(world.log(), round="visit", choice="bought", position="slot", **keys).agent
    keys = {"reward": "price", "control": control, "clock": Clock()}
    shop = serving.Recommender("sqlite://", agent, **keys)
    world.generator = np.random.default_rng(seed)
    columns = world.items.to_dict("list")
    for visits in range(500, most + 1, 500):
        for user in world.visitors(500):
            page = world.generator.choice(columns["item"], 3, replace=False).tolist()
            offer = shop.offer(columns, user=user, baseline=page)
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
    run_cases(timeout=timeout, late=late, sample_shop=sample_shop)
