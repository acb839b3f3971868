"""The likelihood of the multinomial logit in torch. Nothing here checks its input.

A choice has K+1 options: the K slots of an offer, and then "nothing", whose utility is 0. The
loss is the negative log of the chosen option's probability. For utilities that are linear in θ,
its gradient is the mean option less the chosen one, and its Hessian is the options' covariance.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb._linalg import identity


def open_options(shown: Tensor, outside_option: bool) -> Tensor:
    """`shown` with the outside option appended. With nothing shown, nothing is always chosen."""
    if outside_option:
        return pad(shown, (0, 1), value=True)
    return torch.cat([shown, ~shown.any(-1, keepdim=True)], -1)


class Logit:
    """A choice among options along `axis`. One that is not open has a logit of -inf."""

    def __init__(self, logits: Tensor, axis: int = -1) -> None:
        self.logits, self.axis, self.probabilities = logits, axis, logits.softmax(axis)

    @classmethod
    def among(cls, utilities: Tensor, is_open: Tensor) -> "Logit":
        """For the items' `utilities` `[..., K]`, and the `open_options` `[..., K+1]`."""
        return cls(pad(utilities, (0, 1)).masked_fill(~is_open, -math.inf))

    def losses(self) -> Tensor:
        """For each option, the loss if it is chosen."""
        return -self.logits.log_softmax(self.axis)

    def log_normaliser(self) -> Tensor:
        """The log-sum-exp of the logits. Reading it off the likeliest option saves their exp."""
        return self.logits.amax(self.axis) - self.probabilities.amax(self.axis).log()

    def curvature_root(self) -> Tensor:
        """W `[..., K, K]`, where WᵀW = diag(p) - ppᵀ is the Hessian in the items' utilities."""
        items, nothing = self.probabilities[..., :-1], self.probabilities[..., -1:]
        centring = identity(items) - (items / (1 + nothing.sqrt())).unsqueeze(-2)
        return items.sqrt().unsqueeze(-1) * centring


def item_probabilities(utilities: Tensor, shown: Tensor, outside_option: bool = True) -> Tensor:
    """The probabilities `[..., K]` of the items alone."""
    return Logit.among(utilities, open_options(shown, outside_option)).probabilities[..., :-1]


def mean_and_centred(options: Tensor, shares: Tensor, axis: int = -2) -> tuple[Tensor, Tensor]:
    """The mean of the `options` along `axis`, weighted by `shares`, and each option less that."""
    mean = (options * shares).sum(axis, keepdim=True)
    return mean.squeeze(axis), options - mean


def covariance(centred: Tensor, probabilities: Tensor) -> Tensor:
    """Of options `[..., K+1, d]`. Centring them first keeps it semi-definite despite rounding."""
    return (centred.mT * probabilities.unsqueeze(-2)) @ centred


def grouped_logit(logits: Tensor, groups: Tensor, outside_option: bool) -> tuple[Tensor, Tensor]:
    """Each row's probability within its group, and each group's log-normaliser.

    This is `Logit` for the rows of a log, where padding each round to the largest would not fit in
    memory. `logits` are `[rows, ...]`, and `groups` numbers the rounds from 0 on.
    """
    shape = int(groups.max()) + 1, *logits.shape[1:]
    nothing = logits.new_full(shape, 0 if outside_option else -math.inf)
    places = groups.view(-1, *(1 for _ in shape[1:])).expand_as(logits)
    top = nothing.scatter_reduce(0, places, logits.detach(), "amax")
    weights = (logits - top.gather(0, places)).exp()
    totals = (nothing - top).exp().scatter_add(0, places, weights)
    return weights / totals.gather(0, places), top + totals.log()


def curvature_share(drop: Tensor) -> Tensor:
    """c(ρ) = 2(exp(-ρ) + ρ - 1)/ρ²: the share of the Hessian that is certain within range ρ."""
    # The formula cancels near zero, where its tangent, which lies below it, takes over.
    small = drop < torch.finfo(drop.dtype).eps ** 0.25
    return torch.where(small, 1 - drop / 3, 2 * (torch.expm1(-drop) + drop) / drop.square())
