"""Agents that learn nothing, against which the others are measured."""

from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb._randomness import RandomSource, standard_normal
from torch_mnlb.core.linear import LinearAgent, Options
from torch_mnlb.estimators.base import Estimator
from torch_mnlb.exploration import Intervals
from torch_mnlb.functional import Rules
from torch_mnlb.functional.assortment import Search
from torch_mnlb.offers import Answers, Call, Request, offered_rows


class NoLearning(LinearAgent):
    """Offers the best assortment for w = 0, and so looks at the rewards alone."""

    supports = frozenset({"baskets", "forgetting", "rankings", "revisions"})

    def __init__(
        self, dim: int, capacity: int, norm_bound: float | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        self.estimator = Estimator(dim, **self.placement)

    def intervals(self, features: Tensor) -> Intervals:
        mean, lower, upper = features.new_zeros(3, *features.shape[:-1])
        return mean, lower, upper

    def learn(self, answers: Answers) -> None:
        pass

    def _revise(self, answers: Answers) -> None:
        pass


class Uniform(NoLearning):
    """Offers `capacity` of the available items, uniformly at random."""

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float | None = None,
        *,
        seed: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        self.random = RandomSource(seed, self.device)

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        draws = standard_normal(generator, request.features.shape[:-1], self.weight)
        return Search(None, request.capacity, request.mask, request.rules).best(draws)

    def _chances(self, request: Request, samples: int) -> Tensor:
        if request.rules is not None:
            return super()._chances(request, samples)
        shown = request.shown.to(self.dtype)
        return shown * (self.capacity / shown.sum(-1, keepdim=True)).clamp_max(1)

    def _propensities(self, items: Tensor, call: Call, draws: int) -> Tensor:
        if call.rules is not None:
            return super()._propensities(items, call, draws)
        return offered_rows(self.offer_probabilities(*call[:3]), items)


class ExistingModel(NoLearning):
    """What a shop does without a bandit: the top items by exp(score) · reward, the best first."""

    takes_scores_and_ids = True

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        if request.scores is None:
            raise ValueError("the existing model needs scores, as env=shop has them")
        limits = request.capacity, request.mask, request.rules
        return by_existing_model(request.scores, request.rewards, *limits)


def by_existing_model(
    scores: Tensor,
    rewards: Tensor | None,
    capacity: int,
    mask: Tensor | None = None,
    rules: Rules | None = None,
) -> Tensor:
    worth = scores if rewards is None else scores + rewards.relu().log()
    return Search(None, capacity, mask, rules).best(worth)
