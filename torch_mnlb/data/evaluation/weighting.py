"""The estimators that weigh each logged item by how much more often the agent would show it."""

import numpy as np
import torch

from torch_mnlb.data.evaluation.outcomes import Outcomes, Value
from torch_mnlb.data.evaluation.replaying import Replay
from torch_mnlb.data.evaluation.requests import Requests
from torch_mnlb.data.evaluation.reward_model import RewardModel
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
        self, outcomes: Outcomes, requests: Requests, replayed: Replay, propensities: Vector
    ) -> None:
        log = outcomes.log
        self.outcomes = outcomes
        self.requests = requests
        self.replayed = replayed
        self.inverse = log.shown / propensities
        self.weights = replayed.chances[requests.logged].clip(0, 1) * self.inverse
        # A round that stands for several counts so often; survey weights have no such meaning.
        are_counts = not (log.weights % 1).any()
        times = outcomes.frequencies if are_counts else np.ones(len(outcomes.rounds))
        self.sample_size, self.purchases = (
            float((times @ total(self.weights)) ** 2 / (times @ total(self.weights**2) or np.inf))
            for total in (outcomes.of_rows, outcomes.of_purchases)
        )

    def ips(self) -> Value:
        return self.outcomes.mean(self.outcomes.of_units(self.weights * self.outcomes.rewards))

    def snips(self) -> Value | None:
        outcomes, totals = self.outcomes, self.outcomes.of_rows(self.weights)
        if not totals.any():
            return None
        # Each outcome as one item, with all of its weight.
        earned = outcomes.of_units(self.weights * outcomes.rewards) / np.where(totals, totals, 1)
        given = totals[:, None], earned[:, None], self.replayed.sizes[outcomes.rounds]
        weights, earned_alone, sizes = map(torch.from_numpy, given)
        return Value.of(off_policy.snips(weights, earned_alone, sizes, **outcomes.sampling))

    def doubly_robust(self, reward_model: RewardModel) -> Vector:
        """For each outcome: the reward model's revenue, and what its errors in this round imply.

        An item was logged in some slot, beside some rivals, and the agent would show it elsewhere.
        So we carry over by what share its odds are off, which holds in any offer. With p the
        model's probabilities, that is eᵢ = [i was bought]/pᵢ - [nothing was bought]/p₀. The
        estimate is R + Σᵢ (∂R/∂uᵢ)·eᵢ/μᵢ, for the revenue R of the agent's offers, and each shown
        item's utility uᵢ and propensity μᵢ.
        """
        outcomes, expected, places = self.outcomes, self.replayed.corrected, self.requests.logged
        sales = expected.sales[places] * self.inverse
        displaced = expected.displaced[places] * self.inverse
        rewards = self.requests.records.rewards
        slopes = outcomes.units * (sales * (1 if rewards is None else rewards[places]) - displaced)
        gained = outcomes.of_units(sales * outcomes.rewards / reward_model.shares)
        gained -= outcomes.quantity * outcomes.of_purchases(displaced / reward_model.shares)
        bought = outcomes.of_purchases(np.ones(len(slopes)))
        if outcomes.log.outside_option:
            usual = (bought == 0) * outcomes.of_rows(slopes / reward_model.nothing)
        else:
            usual = bought * outcomes.of_rows(slopes)
        usual *= outcomes.quantity / outcomes.units  # Both errors count choices, and not visits.
        model = outcomes.units * expected.revenue[self.requests.of_round[outcomes.rounds]]
        visits = np.bincount(outcomes.rounds, outcomes.frequencies, len(outcomes.log))
        logged = -slopes * visits[outcomes.log.rounds] / visits.sum()
        gradient = outcomes.units * self.replayed.gradient
        influence = reward_model.influence(outcomes, gradient, logged)
        return model + gained - usual + influence
