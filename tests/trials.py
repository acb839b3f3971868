"""Simulated live tests, without a store."""

from typing import NamedTuple

import numpy as np

from torch_mnlb.serving.comparison import compare
from torch_mnlb.serving.intervals import Moments
from torch_mnlb.serving.live_tests import LiveTest


class Trial(NamedTuple):
    """The control group's prices are `dearer` times the agent's, and it sells so much less."""

    share: float = 0.05
    dearer: float = 1.0
    rate: float = 0.05  # of purchases a visit, in the group with the lower prices
    lift: float = 1.0
    orders: float = 0.0  # the spread of the logarithm of an order's size
    habits: float = 0.0  # likewise, of how often users come and buy; 0 is one visit each
    visits: int = 20_000
    look: int = 100

    def results(self, seed):
        """At each look, in order."""
        rng, users = np.random.default_rng(seed), self.visits // 4 if self.habits else self.visits
        who, keenness = np.arange(users), np.ones(users)
        if self.habits:
            pace = rng.lognormal(0, self.habits, users)
            who = rng.choice(users, self.visits, p=pace / pace.sum())
            keenness = rng.gamma(1, 1, users)
        control = (rng.random(users) < self.share)[who]
        level = np.where(control, self.dearer, 1) / min(self.dearer, 1)
        price = level * rng.lognormal(3, 0.5, self.visits)
        chance = self.rate * keenness[who] / level * np.where(control, 1, self.lift)
        bought = rng.random(self.visits) < chance
        paid = bought * price * rng.lognormal(0, self.orders, self.visits)
        groups = [self._moments(own, who, paid, bought, price) for own in (~control, control)]
        for agent, other in zip(*groups, strict=True):
            yield compare(LiveTest(1, share=self.share), Moments(*agent), Moments(*other))

    def first_verdict(self, seed):
        """With the visits that it took."""
        for look, result in enumerate(self.results(seed), 1):
            if result.verdict != "cannot tell":
                return result.verdict, look * self.look
        return None, self.visits

    def _moments(self, own, who, paid, bought, price):
        order = np.argsort(who, kind="stable")
        first = np.searchsorted(who[order], who[order])

        def so_far(values):
            """Each visit's user's total, with that visit."""
            sums, totals = np.cumsum(values[order], dtype=float), np.empty(len(who))
            totals[order] = sums - (sums - values[order])[first]
            return totals

        visits, ones = so_far(np.ones(len(who))), np.ones(len(who))
        squares = [(2 * so_far(part) - part) * part for part in (paid, bought)]
        steps = [visits == 1, ones, paid, squares[0], bought, squares[1], ones, 0 * ones]
        sums = np.cumsum(np.array([*steps, ones, price, price**2]) * own, 1)
        sums[Moments._fields.index("most_visits")] = np.maximum.accumulate(visits * own)
        return sums[:, self.look - 1 :: self.look].T.tolist()
