"""The estimators that weigh each logged item by how much more often the agent would show it."""

import numpy as np
import torch

from torch_mnlb.data.evaluation.replaying import Replay
from torch_mnlb.data.evaluation.requests import Requests
from torch_mnlb.data.evaluation.takings import Takings, Value
from torch_mnlb.data.evaluation.yardstick import Yardstick
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.tables import Vector
from torch_mnlb.functional import off_policy


def logged_propensities(log: ChoiceLog) -> Vector | None:
    """One for each row, which is 1 where the item was not shown."""
    if (name := log.choices.layout.propensity) is None:
        return None
    shown = log.choices.table.take(log.shown)
    values = shown.numbers([name])[name]
    if (wrong := (values <= 0) | (values > 1)).any():
        problem = "is no propensity: a shown item's probability of being shown lies in (0, 1]"
        shown.fail(wrong.argmax(), name, f"{values[wrong][0]:g} {problem}")
    everywhere = np.ones(len(log.shown))
    everywhere[log.shown] = values
    return everywhere


class Weighting:
    """`propensities` are the logged policy's probabilities of showing each row of the log."""

    def __init__(
        self, takings: Takings, requests: Requests, played: Replay, propensities: Vector
    ) -> None:
        log, self.takings, self.requests, self.played = takings.log, takings, requests, played
        self.inverse = log.shown / propensities
        self.weights = played.chances[requests.logged].clip(0, 1) * self.inverse
        # A round that stands for several counts so often; survey weights have no such meaning.
        times = takings.frequencies if not (log.weights % 1).any() else np.ones(len(takings.rounds))
        self.sample_size, self.purchases = (
            float((times @ total(self.weights)) ** 2 / (times @ total(self.weights**2) or np.inf))
            for total in (takings.of_rows, takings.of_purchases)
        )

    def ips(self) -> Value:
        return self.takings.mean(self.takings.of_units(self.weights * self.takings.rewards))

    def snips(self) -> Value | None:
        takings, totals = self.takings, self.takings.of_rows(self.weights)
        if not totals.any():
            return None
        # Each outcome as one item, with all of its weight.
        earned = takings.of_units(self.weights * takings.rewards) / np.where(totals, totals, 1)
        given = totals[:, None], earned[:, None], self.played.sizes[takings.rounds]
        weights, earned_alone, sizes = map(torch.from_numpy, given)
        return Value.of(off_policy.snips(weights, earned_alone, sizes, **takings.sampling))

    def doubly_robust(self, yardstick: Yardstick) -> Vector:
        """For each outcome: the yardstick's revenue, and what its errors in this round imply.

        bought/predicted less the same for "nothing" estimates by what share an item's odds are
        off, in any slot and beside any rivals. Times the revenue's slope in that item's utility,
        that is the error in the revenue. docs/evaluation.md has the formula.
        """
        takings, expected, places = self.takings, self.played.corrected, self.requests.logged
        sales, displaced = (
            part[places] * self.inverse for part in (expected.sales, expected.displaced)
        )
        rewards = self.requests.records.rewards
        slopes = takings.units * (sales * (1 if rewards is None else rewards[places]) - displaced)
        gained = takings.of_units(sales * takings.rewards / yardstick.shares)
        gained -= takings.units * takings.of_purchases(displaced / yardstick.shares)
        bought = takings.of_purchases(np.ones(len(slopes)))
        if takings.log.outside_option:
            usual = (1 - bought) * takings.of_rows(slopes / yardstick.nothing)
        else:
            usual = bought * takings.of_rows(slopes)
        model = takings.units * expected.revenue[self.requests.of_round[takings.rounds]]
        visits = np.bincount(takings.rounds, takings.frequencies, len(takings.log))
        logged = -slopes * visits[takings.log.rounds] / visits.sum()
        doubt = yardstick.influence(takings, takings.units * self.played.gradient, logged)
        return model + gained - usual + doubt
