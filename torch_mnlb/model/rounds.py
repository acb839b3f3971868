"""Observed rounds, in the one form that the linear estimators learn from.

Each of the K+1 options is stored less the chosen one. A round's loss is then the log-sum-exp of
those rows' utilities, whatever was chosen. Options that were not open have an offset of -inf.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb._linalg import CHUNK_ELEMENTS, matvec, take_rows
from torch_mnlb.model.likelihood import Logit, covariance, mean_and_centred


class Rounds(NamedTuple):
    """`differences` `[*requests, *batch, K+1, d]` and `offsets` `[*requests, *batch, K+1]`."""

    differences: Tensor
    offsets: Tensor

    @classmethod
    def observed(cls, features: Tensor, slot: Tensor, is_open: Tensor) -> "Rounds":
        """From features `[..., K, d]` that are finite in closed slots too."""
        options = pad(features, (0, 0, 0, 1))
        return cls(options - take_rows(options, slot), is_open.to(features.dtype).log())

    @property
    def features(self) -> Tensor:
        """The offered features `[..., K, d]`, zero in closed slots."""
        features = self.differences[..., :-1, :] - self.differences[..., -1:, :]
        return features * self.offsets[..., :-1, None].exp()

    def count(self, batch_shape: tuple[int, ...]) -> int:
        return math.prod(self.offsets.shape[: -len(batch_shape) - 1])

    def listed(self, batch_shape: tuple[int, ...]) -> "Rounds":
        """The same rounds with exactly one request dimension."""
        shape = (self.count(batch_shape), *batch_shape, self.offsets.shape[-1])
        differences = self.differences.reshape(*shape, self.differences.shape[-1])
        return Rounds(differences, self.offsets.reshape(shape))

    def groups(self, batch_shape: tuple[int, ...], size: int) -> Iterator["Rounds"]:
        """The rounds in order, at most `size` at a time."""
        if self.offsets.dim() == len(batch_shape) + 1:
            yield self
        elif self.offsets.numel():
            yield from map(Rounds, *(part.split(size) for part in self.listed(batch_shape)))

    def widened(self, options: int) -> "Rounds":
        """Padded with closed slots, which go first so that the outside option stays last."""
        extra = options - self.offsets.shape[-1]
        differences = pad(self.differences, (0, 0, extra, 0))
        return Rounds(differences, pad(self.offsets, (extra, 0), value=-math.inf))

    def only(self, active: Tensor) -> "Rounds":
        """Rounds that are not `active` then have no gradient and no Hessian."""
        return Rounds(self.differences * active[..., None, None], self.offsets)

    def logit(self, weight: Tensor) -> Logit:
        """Each round's choice at `weight`. Its `log_normaliser` is the round's loss."""
        return Logit(matvec(self.differences, weight) + self.offsets)

    def derivatives(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian of the summed loss, at `weight` `[*batch, d]`."""
        probabilities = self.logit(weight).probabilities
        gradient, centred = mean_and_centred(self.differences, probabilities.unsqueeze(-1))
        hessian = covariance(centred, probabilities)
        if requests := tuple(range(gradient.dim() - weight.dim())):
            return gradient.sum(requests), hessian.sum(requests)
        return gradient, hessian

    def columns(self, batch_shape: tuple[int, ...]) -> "RoundColumns":
        differences, offsets = self.listed(batch_shape)
        return RoundColumns(*(part.movedim(0, -1).contiguous() for part in (differences, offsets)))


class RoundColumns(NamedTuple):
    """Many rounds with time last, which vectorises: `[*batch, K+1, d, T]`, `[*batch, K+1, T]`."""

    differences: Tensor
    offsets: Tensor


class Expansion(NamedTuple):
    """A summed loss with its gradient and Hessian."""

    loss: Tensor
    gradient: Tensor
    hessian: Tensor


def expand_loss(data: Sequence[RoundColumns], weight: Tensor) -> Expansion:
    """The summed loss of all rounds around `weight` `[*batch, d]`."""
    loss, gradient, hessian = expand_losses(data, weight.unsqueeze(-2))
    return Expansion(loss.squeeze(-1), gradient.squeeze(-2), hessian.squeeze(-3))


def expand_losses(
    data: Sequence[RoundColumns],
    weights: Tensor,
    curvature: bool = True,
    learners: Tensor | None = None,
) -> Expansion:
    """The same around M weights `[*batch, M, d]`. Without `curvature` the Hessian is left zero.

    `learners` picks the rows of a one-dimensional batch that the weights belong to.
    """
    dim = weights.shape[-1]
    loss, gradient = weights.new_zeros(weights.shape[:-1]), torch.zeros_like(weights)
    hessian = weights.new_zeros(*weights.shape, dim)
    for block in data:
        per_round = block.offsets.shape[-2] * (weights.numel() if curvature else loss.numel())
        # A CPU's chunks fit its cache; a GPU's only bound the memory.
        size = max((2 if weights.is_cpu else 512) * CHUNK_ELEMENTS // per_round, 128)
        for rows, offsets in zip(*(part.split(size, -1) for part in block), strict=True):
            if learners is not None:
                rows, offsets = rows[learners], offsets[learners]
            logit = Logit((weights.unsqueeze(-3) @ rows).add_(offsets.unsqueeze(-2)), axis=-3)
            shares = logit.probabilities  # [..., K+1, M, T]
            loss += logit.log_normaliser().sum(-1)
            if not curvature:
                gradient += (shares @ rows.mT).sum(-3)
                continue
            mean, centred = mean_and_centred(rows.unsqueeze(-3), shares.unsqueeze(-2), axis=-4)
            gradient += mean.sum(-1)
            hessian += _gram(centred.mul_(shares.sqrt_().unsqueeze(-2)))
    return Expansion(loss, gradient, hessian)


def _gram(spread: Tensor) -> Tensor:
    """Σ ssᵀ over the options and rounds of `[..., K+1, M, d, T]`."""
    if spread.shape[-1] >= spread.shape[-2]:
        return (spread @ spread.mT).sum(-4)
    # A few very large rounds: a d × d matrix for each option would dwarf the data.
    merged = spread.movedim(-4, -1).flatten(-2)
    return merged @ merged.mT
