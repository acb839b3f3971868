"""`Adaptive` at a shop's sizes, beside the static ranking that it replaces.

Each call is timed alone, and the kinds of call take turns in bursts. A size has one request,
whose features are as warm in the cache as a model's fresh output would be.
"""

import time
from functools import partial
from itertools import cycle

import numpy as np
import torch
import vowpal
from common import header, row

from torch_mnlb import Rules, agents, functional

SIZES = (50, 5), (200, 32), (500, 64), (500, 128), (500, 384), (2000, 100), (5000, 64)
K, TURNS, BURST, LEARNED = 5, 10, 64, 1100


class Shop:
    """Items come in families of five, and each family is of one of 20 brands."""

    def __init__(self, candidates, dim, dtype):
        torch.manual_seed(0)
        self.weight = torch.randn(dim, dtype=dtype) / dim**0.5
        self.ids = torch.randint(2**62, (candidates,))
        self.features = torch.randn(candidates, dim, dtype=dtype)
        self.scores = torch.randn(candidates, dtype=dtype) / 2 - 5
        self.rewards = (3.7 + 0.6 * torch.randn(candidates, dtype=dtype)).exp()
        self.groups, self.users = torch.arange(candidates) // 5, cycle(torch.arange(300))
        self.rules = Rules(
            categories=self.groups % 20, caps=2, required=torch.arange(candidates) == 7
        )

    def top_k(self):
        return ((self.features @ self.weight + self.scores).exp() * self.rewards).topk(K)

    def select(self, agent, personal=False, **more):
        more |= {"user": next(self.users), "groups": self.groups} if personal else {}
        features = self.features if agent.dim else None
        return agent.select(features, self.rewards, scores=self.scores, ids=self.ids, **more)

    def answered(self, agent, personal=False):
        """The agent learns from visits whose features differ, as matches with a user do."""
        self.features = self.features.roll(1, 1)
        offer = self.select(agent, personal)
        truth = self.features @ self.weight + self.scores - 0.01 * self.rewards
        given = truth[offer.items], self.groups[offer.items], 0.5 * personal, offer.items >= 0
        slot = functional.nested_probabilities(*given).multinomial(1).item()
        return offer, [*offer.items.tolist(), -1][slot]

    def taught(self, dim, personal=False):
        agent = agents.Adaptive(dim, K, seed=0)
        for _ in range(LEARNED):
            agent.update(*self.answered(agent, personal))
        if personal:  # whatever was learned, time the nested search
            agent.estimator.mean[agent.estimator.terms.similarity] = 0.5
        return agent


def timed(calls):
    times = []
    for call in calls:
        started = time.perf_counter_ns()
        call()
        times.append((time.perf_counter_ns() - started) / 1e3)
    return times


def measure(candidates, dim, dtype):
    shop = Shop(candidates, dim, dtype)
    agent, personal, bare = shop.taught(dim), shop.taught(dim, True), shop.taught(0)
    select = partial(shop.select, agent)
    calls = {
        "top-k": shop.top_k,
        "select": select,
        "rules": partial(select, rules=shop.rules),
        "propensities": partial(select, propensities=True),
        "user and groups": partial(shop.select, personal, True),
        "no features": partial(shop.select, bare),
    }
    times = {name: [] for name in (*calls, "update")}
    for _ in range(TURNS):
        for name, call in calls.items():
            times[name] += timed([call] * (BURST + 5))[5:]
        times["update"] += timed(
            [partial(agent.update, *shop.answered(agent)) for _ in range(BURST)]
        )
    return times, vowpal_round(shop)


def vowpal_round(shop):
    rival, lines = vowpal.workspace(), vowpal.action_lines(shop.features, shop.rewards)
    labels = vowpal.slot_lines((slot, -float(slot == 0), 0.5) for slot in range(K))
    question, answer = lines + ["ccb slot |"] * K, lines + labels
    return np.median(timed([lambda: (rival.predict(question), rival.learn(answer))] * 3))


def grid():
    names = "rules", "propensities", "user and groups", "no features"
    header(
        "input",
        "N, d",
        "top-k, µs",
        "select",
        "mean update",
        *names,
        "select, µs",
        "update, µs",
        "Vowpal Wabbit",
    )
    for dtype in (torch.float64, torch.float32):
        for candidates, dim in SIZES:
            times, rival = measure(candidates, dim, dtype)
            median = {name: np.median(t) for name, t in times.items()}
            update = np.mean(times["update"])
            ratios = [median["select"] / median["top-k"], update / median["top-k"]]
            ratios += [median[name] / median["select"] for name in names]
            spans = (
                f"{median[n]:.0f} ({np.percentile(times[n], 99):.0f})" for n in ("select", "update")
            )
            size = (
                str(dtype).removeprefix("torch."),
                f"{candidates:,}, {dim}",
                f"{median['top-k']:.0f}",
            )
            row(
                *size,
                *(f"{ratio:.1f}" for ratio in ratios),
                *spans,
                f"{rival / (median['select'] + update):.0f}",
            )


def linear_grid():
    header("agent", "N, d", "select, in top-ks", "update, in top-ks", "rules", "propensities")
    for kind in (agents.Thompson, agents.OnlineUCB):
        for candidates, dim in (500, 64), (500, 128), (500, 384), (5000, 64):
            shop, agent = Shop(candidates, dim, torch.float64), kind(dim, K)
            select = partial(agent.select, shop.features / dim**0.5, shop.rewards)
            calls = [shop.top_k, select, partial(agent.update, select(), -1)]
            calls += [partial(select, rules=shop.rules), partial(select, propensities=True)]
            times = [[timed([call] * 20)[5:] for call in calls] for _ in range(TURNS)]
            top_k, plain, update, *keywords = np.median(times, (0, 2))
            ratios = plain / top_k, update / top_k, *(keywords / plain)
            row(kind.__name__, f"{candidates:,}, {dim}", *(f"{ratio:.1f}" for ratio in ratios))
