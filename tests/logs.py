"""Invented logs of a small shop, with their truth."""

import numpy as np
import pandas as pd

KEYS = {"round": "visit", "choice": "bought", "item": "item"}
FEATURES = KEYS | {"features": ["stars", "price"]}
POLICY = {"reward": "price", "propensity": "propensity"}


def catalogue(rng, size=12):
    stars, price = rng.uniform(2.5, 5, size).round(1), rng.uniform(10, 90, size).round()
    items = pd.DataFrame({"item": [f"i{n}" for n in range(size)], "stars": stars, "price": price})
    return items, -4.5 + 0.8 * stars - 0.02 * price


def chances(utilities):
    return np.exp(utilities) / (1 + np.exp(utilities).sum(-1, keepdims=True))


def log_of(rng, items, shown, utilities, first=0, **columns):
    """`shown` and `utilities` are [visits, K]."""
    slot = (chances(utilities).cumsum(1) < rng.random((len(shown), 1))).sum(1)
    log = items.iloc[shown.ravel()].reset_index(drop=True)
    visit = first + np.arange(len(shown)).repeat(shown.shape[1])
    bought = (slot[:, None] == np.arange(shown.shape[1])).ravel() * 1
    return log.assign(visit=visit, bought=bought, **columns)


def random_log(rng, items, utility, visits, k=2, first=0):
    shown = np.argsort(rng.random((visits, len(items))))[:, :k]
    return log_of(rng, items, shown, utility[shown], first, propensity=k / len(items))
