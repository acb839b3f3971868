"""What a log's rounds earned, and what a model expected of them."""

import math
from typing import NamedTuple

import numpy as np
import torch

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

    def without_interval(self) -> "Value":
        return Value(self.value, -math.inf, math.inf)

    def signed(self) -> str:
        return f"{self.value:+.3g} ({self.lower:+.3g} to {self.upper:+.3g})"


class Outcomes:
    """A log as outcomes: a round, with one of the things that its visits did, so many times.

    Attributes:
        rounds, frequencies, logged: each outcome's round, number of visits, and revenue.
        quantity, units: the units in a purchase, and those times the choices in a visit. A model
            predicts one choice, so its revenue counts `units` times.
    """

    def __init__(self, log: ChoiceLog) -> None:
        self.log, choices = log, log.choices
        layout, self.quantity = choices.layout, 1.0
        # Otherwise a round stands for as many visits as it has choices.
        is_one_visit = (
            layout.counts is None and choices.units.max() <= 1 and not choices.had_none_rows
        )
        if layout.counts == "units" or (is_one_visit and layout.weight_kind != "impressions"):
            self.rounds, self._chosen, visits = np.arange(len(log)), None, np.ones(len(log))
        else:
            bought, declined = np.flatnonzero(log.counts), np.flatnonzero(choices.declined)
            self.rounds = np.concatenate([log.rounds[bought], declined])
            self._chosen = np.concatenate([bought, np.full(len(declined), -1)])
            visits = np.concatenate([log.counts[bought], choices.declined[declined]])
        self.frequencies, clusters = log.weights[self.rounds] * visits, log.clusters()
        self.sampling = off_policy.SampleDesign(frequencies=torch.from_numpy(self.frequencies))
        if clusters is not None:
            self.sampling["clusters"] = torch.from_numpy(clusters.view(np.int64)[self.rounds])
        rewards = log.records.rewards
        self.rewards = np.ones(len(log.counts)) if rewards is None else rewards
        self.logged = self.of_units(self.rewards)
        sold = np.average(self.of_units(np.ones(len(log.counts))), weights=self.frequencies)
        rate = log.weights[log.rounds] @ log.counts / (log.weights @ log.sizes)
        self.units = float(sold / rate) if sold else 1.0
        if sold:
            purchases = self.of_purchases(np.ones(len(log.counts)))
            self.quantity = float(sold / np.average(purchases, weights=self.frequencies))

    def of_purchases(self, by_row: Vector) -> Vector:
        """For each outcome, the sum over the rows that it bought."""
        if self._chosen is None:
            return self.of_rows(by_row * self.log.counts)
        return np.append(by_row, 0)[self._chosen]

    def of_units(self, by_row: Vector) -> Vector:
        """`of_purchases`, with each row as often as it was bought."""
        return self.of_purchases(by_row * self.log.choices.units / self.log.counts.clip(1))

    def of_rows(self, by_row: Vector) -> Vector:
        """For each outcome, the sum over all rows of its round."""
        return np.bincount(self.log.rounds, by_row, len(self.log))[self.rounds].astype(float)

    def mean(self, values: Vector, variance: float = 0.0) -> Value:
        """Of one value for each outcome."""
        given = torch.from_numpy(values.astype(float))
        return Value.of(off_policy.mean_interval(given, variance=variance, **self.sampling))
