"""What refits do to a pretrained model in the shop, and to requests that come in meanwhile.

Usage: pretrained_towers.py [revenue] [latency]
"""

import statistics
import time

import torch
from adaptive import BATCH, shop_shares
from common import SEED, header, row, run_cases
from torch import nn

from torch_mnlb import agents
from torch_mnlb.simulation.environments.shop import Shop

SHOPS = 5


class ShopById(Shop):
    """Agents see only each candidate's id, and the user."""

    def draw(self, generator, start):
        block = super().draw(generator, start)
        return block._replace(features=block.ids.unsqueeze(-1), weight=None, scores=None, ids=None)


class Towers(nn.Module):
    """The shop's existing model up to its last sum, with a trainable vector for each item."""

    def __init__(self, shop):
        super().__init__()
        self.item = nn.Embedding.from_pretrained(shop.embeddings[0].float(), freeze=False)
        self.user, self.facts = nn.Linear(16, 16, bias=False), nn.Linear(2, 2, bias=False)
        self.user.weight.data = torch.eye(16)
        self.facts.weight.data = torch.eye(2)
        known = torch.stack([shop.quality[0], shop.prices[0] / 40], -1)
        self.register_buffer("known", known.float())

    def forward(self, ids, user):
        ids = ids.squeeze(-1)
        return torch.cat([self.item(ids) * self.user(user), self.facts(self.known[ids])], -1)


def late_share(seed, **settings):
    shop = ShopById(runs=1, seed=seed)
    head = agents.Adaptive(18, shop.capacity, batch_shape=(1,), seed=0)
    agent = agents.NeuralLinear(Towers(shop), head, item_dims=1, **settings)
    shares = shop_shares(agent, shop)
    return shares[-10:].mean().item(), shares.mean().item()


def revenue():
    header("refits", "batches 91-100", "all batches")
    cases = {"frozen": {"frozen": True}, "default": {}, "penalty=3": {"penalty": 3.0}}
    for name, settings in cases.items():
        shops = zip(
            *(late_share(SEED + number, **settings) for number in range(SHOPS)), strict=True
        )
        row(name, *(f"{statistics.mean(shares):.1%}" for shares in shops))


def latency():
    """Requests arrive every 5 ms, so that they do not crowd into the refit's pauses."""
    shop = ShopById(runs=1, seed=SEED)
    agent = agents.NeuralLinear(
        Towers(shop),
        agents.Adaptive(18, 5, seed=0),
        item_dims=1,
        background=True,
        first_refit=10**9,
    )
    block = shop.block(0)
    ids, prices, users = block.features[:, 0], block.rewards[:, 0], block.context[:, 0]
    for _ in range(BATCH):
        offer = agent.select(ids, prices, context=users)
        agent.update(offer, torch.where(torch.rand(len(ids)) < 0.05, offer.items[:, 0], -1))

    def timed():
        time.sleep(0.005)
        started = time.perf_counter()
        agent.select(ids[0], prices[0], context=users[0])
        return time.perf_counter() - started

    usual, during, started = [timed() for _ in range(300)], [], time.perf_counter()
    agent.refit()
    while "refit_loss" not in agent.diagnostics():
        during.append(timed())
    header("the refit", "usual select", "median meanwhile", "ratio", "slowest")
    base, median = statistics.median(usual), statistics.median(during)
    times = (f"{1e3 * seconds:.2f} ms" for seconds in (base, median))
    row(
        f"{time.perf_counter() - started:.1f} s",
        *times,
        f"{median / base:.2f}",
        f"{1e3 * max(during):.0f} ms",
    )


if __name__ == "__main__":
    run_cases(revenue=revenue, latency=latency)
