"""What a few answers say about the utilities of their n = rounds·K offered items."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _linalg as linalg
from torch_mnlb._constants import MOST_STEPS, POOLED_ITEMS, SETTLED
from torch_mnlb._linalg import matvec
from torch_mnlb.estimators.newton import choose
from torch_mnlb.functional.nested import Nests, nests


class PooledRounds(NamedTuple):
    """Every tensor starts with `[*batch_shape, rounds]`. The last of K+1 options is "nothing"."""

    columns: Tensor  # [..., K, d+1]: features and score, NaN where unknown or not offered
    rows: Tensor  # [..., K], of the ids in their table; 0 for none
    is_open: Tensor  # [..., K+1]
    chosen: Tensor  # [..., K+1], one-hot
    users: Tensor | None = None  # [..., K], the user's row in their table, for each slot
    groups: Tensor | None = None  # [..., K]

    def pooled(self, batch_shape: tuple[int, ...]) -> Iterator["PooledRounds"]:
        """From `[*requests, *batch_shape, ...]`, the groups of rounds that each share a step."""
        axis, pool = len(batch_shape), max(POOLED_ITEMS // self.rows.shape[-1], 1)
        requests = self.rows.dim() - 1 - axis
        count = self.rows.shape[:requests].numel()
        listed = [
            None if part is None else part.reshape(count, *part.shape[requests:]) for part in self
        ]
        for start in range(0, count, pool):
            parts: list[Any] = [
                None if p is None else p[start : start + pool].movedim(0, axis) for p in listed
            ]
            yield PooledRounds(*parts)

    def nests(self, utilities: Tensor, similarity: Tensor) -> Nests | None:
        if self.groups is None:
            return None
        by_round = utilities.unflatten(-1, self.rows.shape[-2:])
        return nests(by_round, self.groups, similarity.unsqueeze(-1), self.is_open[..., :-1])

    def shares(self, utilities: Tensor, nested: Nests | None) -> Tensor:
        """The options' probabilities `[..., rounds, K+1]`, for `utilities` `[..., n]`."""
        utilities = utilities if nested is None else nested.utilities.flatten(-2)
        return self._by_option(utilities).masked_fill(~self.is_open, -math.inf).softmax(-1)

    def log_ratio(self, shares: Tensor, shift: Tensor) -> Tensor:
        """How many nats likelier the answers would be, were the utilities moved by `shift`."""
        shift = self._by_option(shift)
        return ((self.chosen * shift).sum(-1) - (shares * shift.exp()).sum(-1).log()).sum(-1)

    def mode(self, mean: Tensor, covariance: Tensor, similarity: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's method for the likeliest utilities u = mean + C·g, with the prior N(mean, C).

        Returns g, which is the log-likelihood's gradient there, and W, with WᵀW its curvature.
        """
        slope, curvature = torch.zeros_like(mean), torch.zeros_like(covariance)
        moving = torch.ones_like(mean[..., 0], dtype=torch.bool)
        for _ in range(MOST_STEPS):
            gradient, root = self._derivatives(mean + matvec(covariance, slope), similarity)
            curvature, residual = choose(moving, root, curvature), gradient - slope
            # (I + WᵀWC)⁻¹·residual, by Woodbury's identity
            spread = curvature @ covariance
            solved = linalg.solve(
                linalg.identity(mean) + spread @ curvature.mT, matvec(spread, residual)
            )
            step = residual - matvec(curvature.mT, solved)
            # Long steps are damped: where purchases are rare, a full one overshoots.
            reach = matvec(covariance, step).abs().amax(-1)
            length = reach.clamp_min(1)
            slope = slope + (moving * (1 + length.log()) / length).unsqueeze(-1) * step
            moving = moving & (reach > SETTLED)
            if not moving.any():
                break
        return slope, curvature

    def _derivatives(self, utilities: Tensor, similarity: Tensor) -> tuple[Tensor, Tensor]:
        """g and W. In the plain logit a round's block of WᵀW is diag(p) - ppᵀ."""
        nested = self.nests(utilities, similarity)
        shares = self.shares(utilities, nested)
        offered = shares[..., :-1]
        nothing = shares[..., -1:]
        gradient = (self.chosen - shares)[..., :-1]
        centring = linalg.identity(offered) - (offered / (1 + nothing.sqrt())).unsqueeze(-2)
        blocks = offered.sqrt().unsqueeze(-1) * centring
        if nested is not None:
            gradient, blocks = matvec(nested.jacobian.mT, gradient), blocks @ nested.jacobian
        apart = blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)  # [..., rounds, K, rounds, K]
        return gradient.flatten(-2), apart.flatten(-2).flatten(-3, -2)

    def _by_option(self, values: Tensor) -> Tensor:
        return pad(values.unflatten(-1, self.rows.shape[-2:]), (0, 1))
