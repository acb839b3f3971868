"""The weight that minimises the loss of stored rounds plus a Gaussian prior, free or in a ball."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mnlb._linalg import identity, matvec, solve
from torch_mnlb.functional.projection import onto_ball
from torch_mnlb.model import newton
from torch_mnlb.model.rounds import Expansion, RoundColumns, expand_loss


def posterior_mode(
    data: Sequence[RoundColumns],
    prior: tuple[Tensor, Tensor],
    start: Tensor,
    ball: tuple[float | None, int],
    known: Expansion | None = None,
) -> tuple[Tensor, Expansion]:
    """The minimiser, and the expansion there. `known` is that at `start`, if it is at hand.

    The `prior` is a mean and a precision, and the `ball` a radius and how many entries it bounds.
    """
    (mean, precision), (norm_bound, dim) = prior, ball

    def expand(weight: Tensor) -> Expansion:
        loss, gradient, hessian = expand_loss(data, weight)
        pull = matvec(precision, weight - mean)
        penalty = (pull * (weight - mean)).sum(-1) / 2
        return Expansion(loss + penalty, gradient + pull, hessian + precision)

    def propose(weight: Tensor, here: Expansion) -> newton.Step:
        # The ridge only matters where the data leave a direction open, and moves no optimum.
        diagonal, ridge = here.hessian.diagonal(0, -2, -1), torch.finfo(weight.dtype).eps ** 0.75
        if norm_bound is None:
            metric = here.hessian + (diagonal * ridge + (diagonal == 0)).diag_embed()
            move = -solve(metric, here.gradient)
        else:
            scale = diagonal.sum(-1) + norm_bound**-2
            metric = here.hessian + ridge * scale[..., None, None] * identity(weight)
            target = weight - solve(metric, here.gradient)
            move = onto_ball(target, metric, norm_bound, dim) - weight
        gain = -(here.gradient * move).sum(-1)
        return newton.Step(move, gain <= 0, gain)

    return newton.minimise(expand, propose, start, known)[:2]
