"""What a log's rounds earned, and what a model expected of them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.tables import Vector
from torch_mnlb.functional import off_policy


class Value(NamedTuple):
    """Revenue a round, with the ends of its 95% interval."""

    value: float
    lower: float
    upper: float

    @classmethod
    def of(cls, interval: off_policy.Interval) -> "Value":
        return cls(*(end.item() for end in interval))

    @property
    def verdict(self) -> str:
        """Of a gain."""
        return "better" if self.lower > 0 else "worse" if self.upper < 0 else "cannot tell"

    def signed(self) -> str:
        return f"{self.value:+.3g} ({self.lower:+.3g} to {self.upper:+.3g})"


class Takings:
    """`earned` and `expected` have a value for each row, and `logged` one for each round.

    A round with several choices stands for so many visits, which its `frequencies` count. Under
    `data.counts=units` it is one visit, and a predicted purchase is worth the log's usual `units`.
    """

    def __init__(self, log: ChoiceLog, predicted: Vector) -> None:
        visits = np.ones(len(log)) if log.choices.layout.counts == "units" else log.sizes
        self.log, self.frequencies, clusters = log, log.weights * visits, log.clusters()
        self.sampling = off_policy.Sampling(frequencies=torch.from_numpy(self.frequencies))
        if clusters is not None:
            self.sampling["clusters"] = torch.from_numpy(clusters.view(np.int64))
        rewards = 1.0 if log.records.rewards is None else log.records.rewards
        self.bought, by_row = log.counts / visits[log.rounds], log.weights[log.rounds]
        sold = by_row @ log.choices.units / self.frequencies.sum()
        self.units = sold / (by_row @ log.counts / (log.weights @ log.sizes)) if sold else 1.0
        self.earned = rewards * log.choices.units / visits[log.rounds]
        self.expected = rewards * predicted * self.units
        self.logged = self.by_round(self.earned)

    def by_round(self, values: Vector) -> Tensor:
        return torch.from_numpy(np.bincount(self.log.rounds, values))

    def mean(self, values: Tensor, variance: float = 0.0) -> Value:
        """Of one value for each round."""
        return Value.of(off_policy.mean_interval(values, variance=variance, **self.sampling))
