"""The maximum-likelihood estimate over all rounds so far."""

import math
from collections.abc import Mapping
from typing import Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks
from torch_mnlb._linalg import identity
from torch_mnlb._state import GrowingStatistics, Placement
from torch_mnlb.estimators.base import Estimator
from torch_mnlb.estimators.posterior_mode import posterior_mode
from torch_mnlb.model.rounds import Expansion, RoundColumns, Rounds, expand_loss


class History(GrowingStatistics):
    """All rounds so far. Room doubles when it runs out, so appending seldom copies."""

    differences: Tensor
    offsets: Tensor
    length: Tensor

    def __init__(self, dim: int, **placement: Unpack[Placement]) -> None:
        super().__init__(**placement)
        self._keep(differences=self._zeros(1, dim, 0), offsets=self._zeros(1, 0))
        self._keep(length=self._counter())

    @property
    def columns(self) -> RoundColumns:
        length = int(self.length)
        return RoundColumns(self.differences[..., :length], self.offsets[..., :length])

    def append(self, rounds: Rounds) -> RoundColumns:
        """Store `rounds`, and return them as they were stored."""
        start = int(self.length)
        stop = start + rounds.count(self.batch_shape)
        options, room = self.offsets.shape[-2:]
        wider = max(rounds.offsets.shape[-1] - options, 0)
        # An odd number of cache lines, or the rows of a round would all compete for the same ones.
        longer = (max(stop, 2 * room) // 8 | 1) * 8 + 16 - room if stop > room else 0
        if wider or longer:
            self._keep(differences=pad(self.differences, (0, longer, 0, 0, wider, 0)))
            self._keep(offsets=pad(self.offsets, (0, longer, wider, 0), value=-math.inf))
        added = rounds.widened(options + wider).columns(self.batch_shape)
        self.differences[..., start:stop], self.offsets[..., start:stop] = added
        self.length.fill_(stop)
        return added

    def _shapes_of(self, state: Mapping[str, Tensor]) -> Mapping[str, tuple[int, ...]] | None:
        options, room = state["offsets"].shape[-2:]
        rows, dim = (*self.batch_shape, options), self.differences.shape[-2]
        shapes = {"differences": (*rows, dim, room), "offsets": (*rows, room), "length": ()}
        return shapes if 0 <= state["length"] <= room else None


class MLE(Estimator):
    """Newton's method on all rounds so far, warm-started: time grows linearly with their number.

    Args:
        norm_bound: constrain the estimate to this ball.
        regularization: add λ‖w‖²/2 to the loss. With neither, separable data have no finite
            estimate, and the weight only stops where the loss is zero to rounding.

    `loss`, `gradient` and `hessian` are those of the penalised loss at `weight`.
    """

    loss: Tensor
    gradient: Tensor
    hessian: Tensor

    def __init__(
        self,
        dim: int,
        norm_bound: float | None = None,
        regularization: float = 0.0,
        *,
        outside_option: bool = True,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(dim, **placement)
        self.norm_bound = checks.optional("norm_bound", norm_bound, None)
        self.regularization = checks.positive("regularization", regularization, or_zero=True)
        self.outside_option = outside_option
        self.history = History(dim, **self.placement)
        hessian = self._zeros(dim, dim) + self.regularization * identity(self.weight)
        self._keep(loss=self._zeros(), gradient=self._zeros(dim), hessian=hessian)

    def learn(self, rounds: Rounds) -> None:
        if not rounds.offsets.numel():
            return
        kept = Expansion(self.loss, self.gradient, self.hessian)
        # The expansion of the earlier rounds is at hand, which saves a pass over them.
        added = expand_loss([self.history.append(rounds)], self.weight)
        known = Expansion(*map(torch.add, kept, added))
        origin, data = torch.zeros_like(self.weight), [self.history.columns]
        prior, ball = (origin, self.regularization * identity(origin)), (self.norm_bound, self.dim)
        if self.norm_bound is None and not self.regularization:
            # After separable rounds the estimate is far off, so the search starts from zero.
            weight, there = posterior_mode(data, prior, origin, ball)
        else:
            weight, there = posterior_mode(data, prior, self.weight, ball, known)
        for buffer, value in zip((self.weight, *kept), (weight, *there), strict=True):
            buffer.copy_(value)
