"""Pretrained models for the shop of live_shop.py, and a loop that lets agents go on with them."""

import numpy as np
import torch
from torch import nn

from tests.live_shop import BATCH, Shop


class Towers(nn.Module):
    """The product of an item's vector and the user's."""

    def __init__(self, vectors, user, scale=1.0):
        super().__init__()
        vectors = torch.as_tensor(vectors).float() / scale
        self.item, self.user = nn.Embedding.from_pretrained(vectors, freeze=False), user
        self.scale = scale

    def forward(self, ids, context):
        return self.scale * (self.item(ids) * self.user(context).unsqueeze(-2)).sum(-1)


class Residual(nn.Module):
    """Layers that add nothing at first, as an adapter does."""

    def __init__(self, size):
        super().__init__()
        inner = nn.Linear(size, 32), nn.LayerNorm(32), nn.GELU(), nn.Dropout(), nn.Linear(32, size)
        self.layers = nn.Sequential(*inner)
        for parameter in inner[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, vectors):
        return vectors + self.layers(vectors)


class Attending(nn.Module):
    """A small transformer over the entries of the context, which adds little at first."""

    def __init__(self, size):
        super().__init__()
        self.places = nn.Parameter(torch.randn(size, 16))
        self.layer, self.out = (
            nn.TransformerEncoderLayer(16, 2, 32, batch_first=True),
            nn.Linear(16, 1),
        )
        self.out.weight.data /= 30
        self.out.bias.data.zero_()

    def forward(self, vectors):
        return vectors + self.out(self.layer(vectors.unsqueeze(-1) * self.places)).squeeze(-1)


class Pretrained(Shop):
    """Its `model` is "perfect", "good", or "stale", which knows nothing of quality and price.

    With a `period`, tastes turn once around in so many visits.
    """

    def __init__(self, seed, kind="good", scale=1.0, deeper=None, period=None, **sizes):
        super().__init__(seed, **sizes)
        torch.manual_seed(seed)
        self.period, self.visitors, size = period, 0, len(self.taste)
        self.level = self.base + 0.5 * self.quality + self.hidden - 0.012 * self.price
        known = self.base + (0.25 * self.quality - 0.005 * self.price) * (kind == "good")
        weights = self.taste if kind == "perfect" else np.full(size, 0.6)
        user = nn.Linear(size, size + 1)
        user.weight.data = torch.tensor(np.vstack([np.diag(weights), np.zeros(size)])).float()
        user.bias.data = torch.eye(size + 1)[-1]
        vectors = np.column_stack([self.style, self.level if kind == "perfect" else known])
        self.model = Towers(vectors, nn.Sequential(deeper(size), user) if deeper else user, scale)

    def requests(self):
        """Ids, the model's items and context, true utilities and rewards."""
        ids = np.argsort(self.rng.random((BATCH, len(self.price))))[:, : self.candidates]
        user, taste = self.rng.normal(size=(BATCH, len(self.taste))), self.taste
        if self.period:
            angle, self.visitors = 2 * np.pi * self.visitors / self.period, self.visitors + BATCH
            taste = 2 * (
                np.cos(angle) * taste + np.sin(angle) * taste * (-1) ** np.arange(len(taste))
            )
        truth = (user[:, None] * self.style[ids]) @ taste + self.level[ids]
        return ids, torch.tensor(ids), torch.tensor(user).float(), truth, self.price[ids]


def late_share(shop, agent, batches, with_ids=True, at_once=BATCH):
    """Of the best possible revenue, in the last fifth of the visits."""
    earned = []
    for batch in range(batches):
        ids, items, context, truth, price = shop.requests()
        draws = shop.rng.random((BATCH, 1))
        for part in (slice(start, start + at_once) for start in range(0, BATCH, at_once)):
            given = {"ids": torch.tensor(ids[part])} if with_ids else {}
            offer = agent.select(
                items[part], torch.tensor(price[part]), context=context[part], **given
            )
            shown = offer.items.numpy()
            slot = (shop.chances(truth[part], shown, {}).cumsum(1) < draws[part]).sum(
                1, keepdims=True
            )
            options = np.pad(shown, ((0, 0), (0, 1)), constant_values=-1)
            agent.update(offer, torch.tensor(np.take_along_axis(options, slot, 1)[:, 0]))
            if batch >= 0.8 * batches:
                best = shop.best(truth[part], price[part], {})
                earned.append([shop.revenue(truth[part], price[part], shown, {}).sum(), best.sum()])
    return np.divide(*np.sum(earned, 0))
