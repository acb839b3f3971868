"""What a few answers say about the utilities of their n = rounds·K offered items."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _linalg as linalg
from torch_mnlb._constants import MOST_STEPS, POOLED_ITEMS, SETTLED
from torch_mnlb._linalg import matvec
from torch_mnlb.model import newton
from torch_mnlb.model.likelihood import Logit
from torch_mnlb.model.nested import Nests, nests


class _Slopes(NamedTuple):
    gradient: Tensor
    root: Tensor
    loss: Tensor  # Only its shape counts, since the steps are damped and need no line search.


class PooledRounds(NamedTuple):
    """Every tensor starts with `[*batch_shape, rounds]`. The last of K+1 options is "nothing"."""

    columns: Tensor  # [..., K, d+1]: features and score, NaN where unknown or not offered
    rows: Tensor  # [..., K], of the ids in their table; 0 for none
    is_open: Tensor  # [..., K+1]
    chosen: Tensor  # [..., K+1], one-hot
    users: Tensor | None = None  # [..., K], the user's row in their table, for each slot
    groups: Tensor | None = None  # [..., K]
    pairs: Tensor | None = None  # [..., K], the rows of the user with each id
    level: Tensor | None = None  # [..., K], of the request's scores
    wild_rewards: Tensor | None = None  # [..., K]

    def pooled(self, batch_shape: tuple[int, ...]) -> Iterator["PooledRounds"]:
        """From `[*requests, *batch_shape, ...]`, the groups of rounds that each share a step."""
        axis, pool = len(batch_shape), max(POOLED_ITEMS // self.rows.shape[-1], 1)
        requests = self.rows.dim() - 1 - axis
        count = self.rows.shape[:requests].numel()
        listed = [None if p is None else p.reshape(count, *p.shape[requests:]) for p in self]
        for start in range(0, count, pool):
            parts = [
                None if p is None else p[start : start + pool].movedim(0, axis) for p in listed
            ]
            yield PooledRounds._make(parts)

    def nests(self, utilities: Tensor, similarity: Tensor) -> Nests | None:
        if self.groups is None:
            return None
        by_round = utilities.unflatten(-1, self.rows.shape[-2:])
        return nests(by_round, self.groups, similarity.unsqueeze(-1), self.is_open[..., :-1])

    def logit(self, utilities: Tensor, nested: Nests | None) -> Logit:
        """Each round's choice, for `utilities` `[..., n]`."""
        by_round = utilities.unflatten(-1, self.rows.shape[-2:])
        return Logit.among(by_round if nested is None else nested.utilities, self.is_open)

    def log_ratio(self, shares: Tensor, shift: Tensor) -> Tensor:
        """How many nats likelier the answers would be, were the utilities moved by `shift`."""
        shift = pad(shift.unflatten(-1, self.rows.shape[-2:]), (0, 1))
        return ((self.chosen * shift).sum(-1) - (shares * shift.exp()).sum(-1).log()).sum(-1)

    def mode(self, mean: Tensor, covariance: Tensor, similarity: Tensor) -> tuple[Tensor, Tensor]:
        """The likeliest utilities u = mean + C·g, under the prior N(mean, C).

        Returns g, which is the log-likelihood's gradient there, and W, with WᵀW its curvature.
        """

        def expand(slope: Tensor) -> _Slopes:
            return self._derivatives(mean + matvec(covariance, slope), similarity)

        def propose(slope: Tensor, here: _Slopes) -> newton.Step:
            # Woodbury's identity gives the step (I + WᵀWC)⁻¹·residual.
            residual, spread = here.gradient - slope, here.root @ covariance
            inner = linalg.identity(mean) + spread @ here.root.mT
            step = residual - matvec(here.root.mT, linalg.solve(inner, matvec(spread, residual)))
            reach = matvec(covariance, step).abs().amax(-1)
            return newton.Step(newton.damping(reach).unsqueeze(-1) * step, ~(reach > SETTLED))

        start = torch.zeros_like(mean)
        slope, there, last = newton.minimise(expand, propose, start, most_steps=MOST_STEPS - 1)
        return slope + last.move, there.root

    def _derivatives(self, utilities: Tensor, similarity: Tensor) -> _Slopes:
        nested = self.nests(utilities, similarity)
        logit = self.logit(utilities, nested)
        gradient, blocks = (self.chosen - logit.probabilities)[..., :-1], logit.curvature_root()
        if nested is not None:
            gradient, blocks = matvec(nested.jacobian.mT, gradient), blocks @ nested.jacobian
        root = blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)  # [..., rounds, K, rounds, K]
        return _Slopes(gradient.flatten(-2), root.flatten(-2).flatten(-3, -2), utilities[..., 0])
