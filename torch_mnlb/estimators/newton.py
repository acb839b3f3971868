"""Damped Newton minimisation of a summed MNL loss, free or over a ball."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_mnlb._linalg import identity, matvec, solve
from torch_mnlb.functional.projection import onto_ball
from torch_mnlb.model.likelihood import Expansion, RoundColumns, expand_loss

_MAX_EVALUATIONS = 200


def minimise(
    objective: Callable[[Tensor], Expansion],
    weight: Tensor,
    norm_bound: float | None = None,
    known: Expansion | None = None,
    intercept: bool = False,
) -> tuple[Tensor, Expansion]:
    """The minimiser and the expansion there. `known` is the expansion at `weight`, if at hand."""
    eps = torch.finfo(weight.dtype).eps
    here = objective(weight) if known is None else known
    length = torch.ones_like(here.loss)
    for _ in range(_MAX_EVALUATIONS):
        step = newton_step(here, weight, norm_bound, intercept)
        gain = -(here.gradient * step).sum(-1)
        noise = 16 * eps * (1 + here.loss.abs())
        moving = gain * length > noise
        if not moving.any():
            break
        trial = weight + (length * moving).unsqueeze(-1) * step
        there = objective(trial)
        accepted = moving & (there.loss <= here.loss - 1e-4 * length * gain + noise)
        weight = choose(accepted, trial, weight)
        here = Expansion(*(choose(accepted, *pair) for pair in zip(there, here, strict=True)))
        length = torch.where(accepted, (length * 4).clamp_max(1), length / 4)
    return weight, here


def newton_step(
    here: Expansion, weight: Tensor, norm_bound: float | None, intercept: bool = False
) -> Tensor:
    # The damping only matters where the data leave a direction open; it does not move the optimum.
    diagonal = here.hessian.diagonal(dim1=-2, dim2=-1)
    damping = torch.finfo(weight.dtype).eps ** 0.75
    if norm_bound is None:
        damped = here.hessian + (diagonal * damping + (diagonal == 0)).diag_embed()
        return -solve(damped, here.gradient)
    scale = diagonal.sum(-1) + norm_bound**-2
    damped = here.hessian + damping * scale[..., None, None] * identity(weight)
    return onto_ball(weight - solve(damped, here.gradient), damped, norm_bound, intercept) - weight


def penalised(
    data: Sequence[RoundColumns], centre: Tensor, precision: Tensor
) -> Callable[[Tensor], Expansion]:
    """The loss of `data` plus a Gaussian prior."""

    def objective(weight: Tensor) -> Expansion:
        loss, gradient, hessian = expand_loss(data, weight)
        pull = matvec(precision, weight - centre)
        penalty = (pull * (weight - centre)).sum(-1) / 2
        return Expansion(loss + penalty, gradient + pull, hessian + precision)

    return objective


def choose(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with a condition on the leading dimensions."""
    shape = condition.shape + (1,) * (chosen.dim() - condition.dim())
    return torch.where(condition.view(shape), chosen, other)
