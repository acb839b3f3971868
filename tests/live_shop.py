"""An invented shop, and the things that happen to live traffic."""

from collections import deque

import numpy as np
import torch

from torch_mnlb import agents

K, BATCH = 4, 200


class Shop:
    """Few visits buy. Features are the user's fit to the item, its quality and its price."""

    def __init__(self, seed, items=400, dim=6, candidates=40, base=-5.2):
        rng = self.rng = np.random.default_rng(seed)
        self.candidates, self.base, self.dim = candidates, base, dim + 2
        self.style, self.quality = rng.normal(size=(items, dim)) / dim**0.5, rng.normal(size=items)
        self.price, self.hidden = np.exp(rng.normal(3.7, 0.6, items)), rng.normal(0, 0.3, items)
        self.taste = 0.6 * (1 + 0.7 * rng.normal(size=dim))

    def visits(self):
        """Features, true utilities, prices, and the keywords of `select`."""
        ids = np.argsort(self.rng.random((BATCH, len(self.price))))[:, : self.candidates]
        fit = self.rng.normal(size=(BATCH, 1, len(self.taste))) * self.style[ids]
        quality, price = self.quality[ids], self.price[ids]
        truth = self.base + fit @ self.taste + 0.5 * quality + self.hidden[ids] - 0.012 * price
        scores = self.base + 0.6 * fit.sum(-1) + 0.25 * quality - 0.005 * price
        return np.dstack([fit, quality, price]), truth, price, {"scores": scores, "ids": ids}

    def chances(self, truth, items, given):
        """Of each offered item's being bought."""
        odds = np.exp(np.take_along_axis(truth, items, 1)) * (items >= 0)
        return odds / (1 + odds.sum(1, keepdims=True))

    def bought(self, choice):
        """Customers may remember what they chose."""

    def revenue(self, truth, price, items, given):
        return (self.chances(truth, items, given) * np.take_along_axis(price, items, 1)).sum(1)

    def best(self, truth, price, given):
        level = np.zeros(len(truth))
        for _ in range(5):
            gain = np.exp(truth) * (price - level[:, None])
            items = np.argsort(-gain)[:, :K]
            items = np.where(np.take_along_axis(gain, items, 1) > 0, items, -1)
            level = self.revenue(truth, price, items, given)
        return level


class Bare(Shop):
    """With no existing model, and no item ids."""

    def visits(self):
        return *super().visits()[:3], {}


class Regulars(Shop):
    """Customers come back, each with favourite brands and a thrift of their own."""

    def __init__(self, seed, items=300, brands=8, customers=1000, loyalty=1.5):
        super().__init__(seed, items)
        rng, self.dim = self.rng, brands + 2
        self.brand = np.eye(brands)[rng.integers(brands, size=items)]
        self.price = np.exp(rng.normal(np.log(5), 0.4, items))
        self.likes = rng.normal(0, loyalty, (customers, brands))
        self.thrift = 0.3 * np.exp(rng.normal(0, 0.5, customers))

    def visits(self):
        user = self.rng.integers(len(self.thrift), size=BATCH)
        ids = np.argsort(self.rng.random((BATCH, len(self.price))))[:, : self.candidates]
        brand, quality, price = self.brand[ids], self.quality[ids], self.price[ids]
        truth = (brand * self.likes[user, None]).sum(-1) - self.thrift[user, None] * price
        given = {"ids": ids, "user": user}
        return np.dstack([brand, quality, price]), truth + 0.4 * quality - 2.5, price, given


class Lookalikes(Shop):
    """Items come in families, such as one shirt in five colours, that draw on the same buyers.

    A nested logit: at `apart` = 1 it is the plain one, and at 0 a second colour adds nothing.
    """

    def __init__(self, seed, size=5, apart=0.3):
        super().__init__(seed)
        self.size, self.apart, first = size, apart, np.arange(len(self.price)) // size * size
        self.style = self.style[first]
        self.quality = self.quality[first]
        self.price = self.price[first]
        self.hidden = self.hidden[first] + self.rng.normal(0, 0.1, len(first))

    def visits(self):
        families = np.argsort(self.rng.random((BATCH, len(self.price) // self.size)))[:, :12]
        ids = (families[..., None] * self.size + np.arange(self.size)).reshape(BATCH, -1)
        fit = self.rng.normal(size=(BATCH, 1, len(self.taste))) * self.style[ids]
        quality, price = self.quality[ids], self.price[ids]
        truth = self.base + 1 + fit @ self.taste + 0.5 * quality + self.hidden[ids] - 0.012 * price
        return (
            np.dstack([fit, quality, price]),
            truth,
            price,
            {"ids": ids, "groups": ids // self.size},
        )

    def chances(self, truth, items, given):
        odds = np.exp(np.take_along_axis(truth, items, 1) / self.apart) * (items >= 0)
        family = np.take_along_axis(given["groups"], items, 1)
        total = ((family[:, :, None] == family[:, None]) * odds[:, None]).sum(-1)
        odds = odds * np.maximum(total, 1e-300) ** (self.apart - 1)
        return odds / (1 + odds.sum(1, keepdims=True))

    def best(self, truth, price, given):
        """Nearly: it adds the best item, K times."""
        items = np.full((BATCH, K), -1)
        for slot in range(K):
            tried = []
            for item in range(truth.shape[1]):
                items[:, slot] = item
                tried.append(
                    self.revenue(truth, price, items, given) * (items[:, :slot] != item).all(1)
                )
            items[:, slot] = np.argmax(tried, 0)
        return np.max(tried, 0)


def softmax(utilities):
    return np.exp(utilities) / np.exp(utilities).sum(1, keepdims=True)


SCORE_FORMS = {
    "logits": lambda u, rng: u,
    "probabilities": lambda u, rng: 1 / (1 + np.exp(-u)),
    "percentages": lambda u, rng: 100 / (1 + np.exp(-u)),
    "softmax shares": lambda u, rng: softmax(u),
    "logits at any level": lambda u, rng: u + rng.normal(0, 3, (len(u), 1)),
    "cosines": lambda u, rng: (u + 8) / 12,
    "points": lambda u, rng: 500 + 60 * (u + 6),
    "ratings": lambda u, rng: 1 + 4 / (1 + np.exp(-u - 5.5)),
    "ranks": lambda u, rng: 1.0 + (-u).argsort(1).argsort(1),
    "distances": lambda u, rng: -u,
}


class Scored(Shop):
    """The agent has only a good model's output, in the next of `forms` every 60 batches."""

    def __init__(self, seed, *forms):
        super().__init__(seed)
        self.forms, self.dim, self.batches = forms, 0, 0

    def visits(self):
        features, truth, price, _ = super().visits()
        form = SCORE_FORMS[self.forms[min(self.batches // 60, len(self.forms) - 1)]]
        self.batches += 1
        scores = form(truth + self.rng.normal(0, 0.2, truth.shape), self.rng)
        return features[..., :0], truth, price, {"scores": scores}


class OddItem(Shop):
    """Each request has an item with ordinary features, but this `reward` and true `utility`."""

    def __init__(self, seed, reward, utility, has_ids=True):
        super().__init__(seed)
        self.odd, self.has_ids = (10**6, reward, utility), has_ids

    def visits(self):
        features, truth, price, given = super().visits()
        given["ids"][:, 0], price[:, 0], truth[:, 0] = self.odd
        return features, truth, price, given if self.has_ids else {}


class Repeaters(Shop):
    """A few regulars. Having bought an item adds `again` to it, and a `reseller` always buys."""

    def __init__(self, seed, again=0.0, reseller=0.0):
        super().__init__(seed, items=30, candidates=30, base=-3.5)
        self.again, self.reseller, self.dim = again, reseller, 0
        self.owns = np.zeros((500, 30), bool)
        self.quality[0] = -4

    def visits(self):
        self.user = self.rng.integers(1, len(self.owns), size=BATCH)
        self.user[self.rng.random(BATCH) < self.reseller] = 0
        truth = self.base + 0.6 * self.quality + self.again * self.owns[self.user]
        truth[self.user == 0, 0] = 9
        given = {"ids": np.tile(np.arange(30), (BATCH, 1)), "user": self.user}
        return np.zeros((BATCH, 30, 0)), truth, np.ones((BATCH, 30)), given

    def revenue(self, truth, price, items, given):
        """What the reseller buys does not count."""
        return super().revenue(truth, price, items, given) * (given["user"] > 0) + 1e-9

    def bought(self, choice):
        self.owns[self.user[choice >= 0], choice[choice >= 0]] = True


def play(
    shop,
    batches=250,
    *,
    start=0,
    agent=None,
    level=None,
    lost=None,
    spoil=None,
    wait=0,
    slow=None,
    drift=0.0,
):
    """What the agent earned, and the best possible, in each batch from `start` on.

    Args:
        level: batch → what is added to every true utility.
        lost: batch → the share of purchases that are reported as nothing.
        spoil: changes a batch's features in place, before the agent sees them.
        wait: purchases are reported at once, and "nothing" this many batches later.
        slow: purchases above this price are learned as nothing, and revised five batches later.
        drift: the step of a random walk of the items' hidden effects, each batch.
    """
    agent, rng, late, rows = agent or agents.Adaptive(shop.dim, K, seed=0), shop.rng, deque(), []
    for batch in range(batches):
        shop.hidden = shop.hidden * (1 - drift**2 / 0.72) + rng.normal(0, drift, len(shop.hidden))
        features, truth, price, given = shop.visits()
        truth = truth + (level(batch) if level else 0)
        if spoil:
            spoil(batch, features, rng)
        keywords = {key: torch.tensor(value) for key, value in given.items()}
        offer = agent.select(torch.tensor(features), torch.tensor(price), **keywords)
        items = offer.items.numpy()
        if batch >= start:
            earned, best = shop.revenue(truth, price, items, given), shop.best(truth, price, given)
            rows.append([earned.sum(), best.sum()])
        slot = (shop.chances(truth, items, given).cumsum(1) < rng.random((BATCH, 1))).sum(1)
        slot[rng.random(BATCH) < (lost(batch) if lost else 0)] = K
        choice = torch.tensor(np.c_[items, np.full(BATCH, -1)][np.arange(BATCH), slot])
        shop.bought(choice.numpy())
        if slow is not None:
            is_late = (choice >= 0) & torch.tensor(price[np.arange(BATCH), choice] > slow)
            agent.update(offer, choice.where(~is_late, -1))
            late.append((offer[is_late], choice[is_late]))
            if len(late) > 5:
                agent.revise(*late.popleft())
            continue
        if not wait:
            agent.update(offer, choice)
            continue
        agent.update(offer[choice >= 0], choice[choice >= 0])
        late.append((offer[choice < 0], choice[choice < 0]))
        if len(late) > wait:
            agent.update(*late.popleft())
    return np.array(rows)


def share(rows):
    earned, best = rows.sum(0)
    return earned / best
