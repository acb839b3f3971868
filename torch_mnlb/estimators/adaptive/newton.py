"""The posterior mode after a few rounds, where each offered item has an uncertain effect too."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb.estimators.adaptive import constants
from torch_mnlb.estimators.newton import choose
from torch_mnlb.functional import linalg
from torch_mnlb.functional.linalg import matvec


class Evidence(NamedTuple):
    """Rounds as the learners see them. Every tensor starts with `[runs, learners, rounds]`."""

    design: Tensor  # [..., K, P]
    offsets: Tensor  # [..., K+1]: scores and item effects; -inf for an option that was not open
    chosen: Tensor  # [..., K+1], one-hot
    variances: Tensor  # [..., K], of the items' effects

    def logits(self, mean: Tensor) -> Tensor:
        utilities = matvec(self.design, mean.unsqueeze(-2))
        return self.offsets + torch.nn.functional.pad(utilities, (0, 1))

    def slopes(self, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss's gradient in the utilities, with the item effects integrated out.

        Its Hessian keeps the form of the plain one, diag(D) - DDᵀ/Z. D and Z are returned too.
        """
        shares = self.logits(mean).softmax(-1)
        doubt = 1 + shares[..., :-1] * self.variances
        damped, residual = shares[..., :-1] / doubt, (shares - self.chosen)[..., :-1]
        total = damped.sum(-1, keepdim=True) + shares[..., -1:]
        common = (damped * self.variances * residual).sum(-1, keepdim=True) / total
        return residual / doubt + damped * common, damped, total

    def derivatives(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient `[..., P]` and Hessian `[..., P, P]` in the weights, summed over rounds."""
        slope, damped, total = self.slopes(mean)
        centre = matvec(self.design.mT, damped / total)
        # Centring keeps the Hessian semi-definite. The outside option's row is minus the centre.
        rows = torch.nn.functional.pad(self.design, (0, 0, 0, 1)) - centre.unsqueeze(-2)
        weights = torch.cat([damped, (total - damped.sum(-1, keepdim=True)).relu()], -1)
        rows, weights = rows.flatten(-3, -2), weights.flatten(-2).unsqueeze(-2)
        return matvec(self.design.mT, slope).sum(-2), (rows.mT * weights) @ rows


def posterior_mode(
    evidence: Evidence, mean: Tensor, precision: Tensor, pull: Tensor
) -> tuple[Tensor, Tensor]:
    """The mode from `mean` on, for the prior exp(pullᵀθ - ½θᵀ·precision·θ), and the data's Hessian.

    Long steps are damped: where purchases are rare, a full Newton step overshoots.
    """
    moving = torch.ones_like(mean[..., 0], dtype=torch.bool)
    curvature = torch.zeros_like(precision)
    for _ in range(constants.MOST_STEPS):
        gradient, hessian = evidence.derivatives(mean)
        step = linalg.solve(precision + hessian, gradient + matvec(precision, mean) - pull)
        reach = matvec(evidence.design, step.unsqueeze(-2)).abs().amax((-1, -2))
        length = reach.clamp_min(1)
        mean = choose(moving, mean - ((1 + length.log()) / length).unsqueeze(-1) * step, mean)
        curvature = choose(moving, hessian, curvature)
        moving = moving & (reach > constants.SETTLED)
        if not moving.any():
            break
    return mean, curvature
