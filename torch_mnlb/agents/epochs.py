"""The classic agents without features, by Agrawal, Avadhanula, Goyal and Zeevi (2019, 2017).

They repeat an offer until nothing is bought, which ends an epoch. An item's purchases in an epoch
are then geometric with a mean of exp(utility), whatever was shown beside it.
"""

import math
from typing import Unpack

import scipy.special
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_mnlb import _checks as checks
from torch_mnlb._randomness import RandomSource, standard_normal
from torch_mnlb._state import Placement
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.estimators.base import Estimator
from torch_mnlb.exploration import Intervals
from torch_mnlb.offers import Answers, Call, Offer, Request, offered_rows
from torch_mnlb.offers.feedback import Choice

_LARGEST = 30.0  # The utility of an item that was never tried, and less that of one never bought.


class _EpochAgent(LinearAgent):
    """Knows an item by its place among the `candidates`, and ignores its `dim` features."""

    purchases: Tensor
    epochs: Tensor  # The finished ones that showed each item.
    finished: Tensor
    repeated: Tensor  # The offer of the present epoch, or -1 between two.

    def __init__(
        self, dim: int, capacity: int, candidates: int, **placement: Unpack[Placement]
    ) -> None:
        super().__init__(dim, capacity, **placement)
        self.candidates = checks.integer("candidates", candidates)
        self.estimator, none = Estimator(dim, **self.placement), self._zeros(candidates)
        self._keep(purchases=none, epochs=none, finished=self._zeros())
        self._keep(repeated=self._zeros(capacity, dtype=torch.long) - 1)

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        """An offer that is no longer available, or that rules may forbid, is not repeated."""
        fresh = request.best(self.utilities(request, generator))
        if request.rules is not None or fresh.shape[-1] != self.repeated.shape[-1]:
            return fresh
        held = self.repeated.expand_as(fresh)
        is_there = offered_rows(request.shown, held) | (held < 0)
        return held.where((is_there.all(-1) & (held >= 0).any(-1)).unsqueeze(-1), fresh)

    def check_answer(self, offer: Offer, choice: Choice) -> Answers:
        answers = super().check_answer(offer, choice)
        if offer.items.shape[-1] > self.capacity or (offer.items >= self.candidates).any():
            raise ValueError(
                f"offer must hold at most {self.capacity} of the {self.candidates} items"
            )
        return answers._replace(ids=offer.widened(self.capacity).items.to(self.device))

    def learn(self, answers: Answers) -> None:
        assert answers.ids is not None
        items = answers.ids.view(-1, *self.repeated.shape)
        slot = answers.slot.view(*items.shape[:-1], 1)
        ends = slot == answers.is_open.shape[-1] - 1
        shown = one_hot(items + 1, self.candidates + 1)[..., 1:]
        chosen = pad(items, (0, 1)).gather(-1, slot).masked_fill(ends, -1)
        self.purchases += one_hot(chosen[..., 0] + 1, self.candidates + 1)[..., 1:].sum(0)
        self.epochs += (shown.sum(-2) * ends).sum(0)
        self.finished += ends[..., 0].sum(0)
        self.repeated.copy_(items[-1].masked_fill(ends[-1], -1))

    def _checked(self, call: Call) -> Request:
        request = super()._checked(call)
        if (count := request.features.shape[-2]) != self.candidates:
            raise ValueError(
                f"this agent needs its {self.candidates} items in every request, got {count}"
            )
        return request

    def _logs(self, weights: Tensor, features: Tensor) -> Tensor:
        return weights.log().clamp(-_LARGEST, _LARGEST).expand(features.shape[:-1])


class EpochUCB(_EpochAgent):
    """MNL-UCB, for a fixed catalogue of so many `candidates`. It tries each item once, first.

    `constant` scales the bonus. Its guarantee needs 48, and that no item beats buying nothing.
    """

    def __init__(
        self,
        dim: int,
        capacity: int,
        candidates: int,
        *,
        constant: float = 48.0,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(dim, capacity, candidates, **placement)
        self.constant = checks.positive("constant", constant, or_zero=True)

    def intervals(self, features: Tensor) -> Intervals:
        epochs = self.epochs.clamp_min(1)
        mean = self.purchases / epochs
        slack = (
            self.constant * (math.sqrt(self.candidates) * self.finished).log1p()[..., None] / epochs
        )
        bonus = ((mean * slack).sqrt() + slack).masked_fill(self.epochs == 0, math.inf)
        ends = mean, (mean - bonus).relu(), mean + bonus
        middle, lower, upper = (self._logs(end, features) for end in ends)
        return middle, lower, upper


class EpochThompson(_EpochAgent):
    """Thompson sampling with Beta posteriors, for a fixed catalogue of so many `candidates`.

    A `radius` below 1 draws closer to the posterior's median.
    """

    def __init__(
        self,
        dim: int,
        capacity: int,
        candidates: int,
        *,
        radius: float = 1.0,
        seed: int | None = None,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(dim, capacity, candidates, **placement)
        self.radius = checks.positive("radius", radius, or_zero=True)
        self.random = RandomSource(seed, self.device)

    def intervals(self, features: Tensor) -> Intervals:
        middle, lower, upper = (self._quantile(self.epochs * 0 + z, features) for z in (0, -1, 1))
        return middle, lower, upper

    def utilities(self, request: Request, generator: torch.Generator | None) -> Tensor:
        draws = standard_normal(generator, request.features.shape[:-1], self.epochs)
        return self._quantile(self.radius * draws, request.features)

    def _quantile(self, normal: Tensor, features: Tensor) -> Tensor:
        """The utility that is as far out in its posterior as `normal` is in a standard normal."""
        given = (
            part.cpu().numpy()
            for part in (self.purchases + 1, self.epochs + 1, torch.special.ndtr(normal))
        )
        share = torch.from_numpy(scipy.special.betaincinv(*given)).to(normal)
        return self._logs(share / (1 - share), features)
