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

    def last_result(self, seed):
        return self._compared(*(sums[-1] for sums in self._looks(seed)))

    def _compared(self, agent, control):
        return compare(
            LiveTest(1, share=self.share), Moments(*agent.tolist()), Moments(*control.tolist())
        )

    def _looks(self, seed):
        """For each group, its `Moments` at each look."""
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
        return self._moments(control, who, paid, bought, price)

    def first_verdict(self, seed):
        """With the visits that it took."""
        agent, control = looks = self._looks(seed)
        units, _, revenue, squares = np.moveaxis(looks[..., :4], -1, 0)
        means, units = revenue / units.clip(1), units.clip(1)
        variance = ((squares / units - means**2) / units).sum(0)
        # No interval is as narrow as two standard errors, so the other looks can be skipped.
        for look in np.flatnonzero((means[0] - means[1]) ** 2 > 4 * variance):
            if (verdict := self._compared(agent[look], control[look]).verdict) != "cannot tell":
                return verdict, (look + 1) * self.look
        return None, self.visits

    def _moments(self, control, who, paid, bought, price):
        order = np.argsort(who, kind="stable")
        first = np.maximum.accumulate(np.arange(len(who)) * (np.diff(who[order], prepend=-1) > 0))

        def so_far(values):
            """Each visit's user's total, with that visit."""
            sums, totals = np.cumsum(values[order], dtype=float), np.empty(len(who))
            totals[order] = sums - (sums - values[order])[first]
            return totals

        visits, ones = so_far(np.ones(len(who))), np.ones(len(who))
        squares = [(2 * so_far(part) - part) * part for part in (paid, bought)]
        steps = [visits == 1, ones, paid, squares[0], bought, squares[1], ones, 0 * ones]
        steps, groups = np.array([*steps, ones, price, price**2]), []
        for own in (~control, control):
            sums = (steps * own).reshape(len(steps), -1, self.look).sum(-1).cumsum(1)
            most = (visits * own).reshape(-1, self.look).max(1)
            sums[Moments._fields.index("most_visits")] = np.maximum.accumulate(most)
            groups.append(sums.T)
        return np.array(groups)
