"""The estimators that weigh each logged item by how much more often the agent would show it."""

import numpy as np
import torch
from torch import Tensor

from torch_mnlb.data.evaluation.takings import Takings, Value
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
    """`chances` and `propensities` are the two policies' probabilities of showing each row."""

    def __init__(self, takings: Takings, chances: Vector, propensities: Vector) -> None:
        log, self.takings = takings.log, takings
        rows = log.groups.padded(np.arange(len(log)))
        parts = chances.clip(0, 1), propensities, takings.earned, takings.expected, takings.bought
        padded = (torch.from_numpy(part[rows]) for part in parts)
        target, logged, self.earned, self.expected, bought = padded
        self.weights = off_policy.importance_weights(target, logged, torch.from_numpy(rows >= 0))
        # A round that stands for several counts so often; survey weights have no such meaning.
        times = torch.from_numpy(takings.frequencies[:, None] ** (not (log.weights % 1).any()))
        self.sample_size = off_policy.effective_sample_size(self.weights, times).item()
        self.purchases = off_policy.effective_sample_size(self.weights, times * bought).item()

    def ips(self) -> Value:
        return Value.of(off_policy.ips(self.weights, self.earned, **self.takings.sampling))

    def snips(self, sizes: Vector) -> Value | None:
        given = self.weights, self.earned, torch.from_numpy(sizes)
        overlap = self.weights.any()
        return Value.of(off_policy.snips(*given, **self.takings.sampling)) if overlap else None

    def doubly_robust(self, model: Tensor) -> Value:
        given = self.weights, self.earned, self.expected, model
        return Value.of(off_policy.doubly_robust(*given, **self.takings.sampling))
