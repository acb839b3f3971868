"""What a few answers say about the utilities of their n = rounds·K offered items."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb.estimators.newton import choose
from torch_mnlb.functional import linalg
from torch_mnlb.functional.linalg import matvec
from torch_mnlb.kernels.constants import MOST_STEPS, SETTLED


class Answered(NamedTuple):
    """Every tensor starts with `[*batch_shape, rounds]`. The last of K+1 options is "nothing"."""

    columns: Tensor  # [..., K, d+1]: features and score, NaN where unknown or not offered
    rows: Tensor  # [..., K], of the ids in their table; 0 for none
    is_open: Tensor  # [..., K+1]
    chosen: Tensor  # [..., K+1], one-hot

    def shares(self, utilities: Tensor) -> Tensor:
        """The options' probabilities `[..., rounds, K+1]`, for `utilities` `[..., n]`."""
        return self._by_option(utilities).masked_fill(~self.is_open, -math.inf).softmax(-1)

    def log_ratio(self, shares: Tensor, shift: Tensor) -> Tensor:
        """How many nats likelier the answers would be, were the utilities moved by `shift`."""
        shift = self._by_option(shift)
        return ((self.chosen * shift).sum(-1) - (shares * shift.exp()).sum(-1).log()).sum(-1)

    def mode(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's method for the likeliest utilities u = mean + C·g, with the prior N(mean, C).

        Returns g, which is the log-likelihood's gradient there, and W, with WᵀW its curvature.
        """
        slope, curvature = torch.zeros_like(mean), torch.zeros_like(covariance)
        moving = torch.ones_like(mean[..., 0], dtype=torch.bool)
        for _ in range(MOST_STEPS):
            shares = self.shares(mean + matvec(covariance, slope))
            curvature = choose(moving, _curvature_root(shares), curvature)
            residual = (self.chosen - shares)[..., :-1].flatten(-2) - slope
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

    def _by_option(self, values: Tensor) -> Tensor:
        return pad(values.unflatten(-1, self.rows.shape[-2:]), (0, 1))


def _curvature_root(shares: Tensor) -> Tensor:
    """W `[..., n, n]`. A round's block of WᵀW is diag(p) - ppᵀ, and rounds are independent."""
    offered, nothing = shares[..., :-1], shares[..., -1:]
    centring = linalg.identity(offered) - (offered / (1 + nothing.sqrt())).unsqueeze(-2)
    blocks = offered.sqrt().unsqueeze(-1) * centring
    apart = blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)  # [..., rounds, K, rounds, K]
    return apart.flatten(-2).flatten(-3, -2)
