"""Integrating users' tastes out of their likelihood, by importance sampling.

The draws come from a Gaussian around each user's likeliest tastes. That is close to their
posterior, so a hundred draws do better than a thousand from the population would.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._arrays import Codes, Vector
from torch_mnlb._randomness import normal_draws
from torch_mnlb.data.estimation.blocks import DesignBlock
from torch_mnlb.model.likelihood import grouped_logit

_LEAST_PAIRS, _PAIRS_A_TASTE, _MOST_PAIRS = 64, 12, 256
_SETS = 16  # Users take turns at so many sets of draws, so that the errors of these cancel.


class Gaussians(NamedTuple):
    """Laplace's approximations for some `users`, and the wider `roots` `[U, D, D]` to draw with."""

    users: Codes
    means: Vector
    covariances: Vector
    roots: Vector


class Integral(NamedTuple):
    """The users' marginal loss with its slopes, and the moments `[U, D]` of their posteriors."""

    loss: float
    gradient: Vector  # In the utilities of their rows.
    by_similarity: float
    means: Vector
    variances: Vector


class BlockIntegrator:
    """For a block whose `utilities` are still without the tastes, which multiply `loadings`."""

    def __init__(
        self,
        block: DesignBlock,
        utilities: Vector,
        loadings: Vector,
        similarity: float,
        outside_option: bool,
    ) -> None:
        self.block, self.utilities, self.loadings = block, utilities, loadings
        self.similarity, self.outside_option = similarity, outside_option
        self.rounds = block.each_row(np.arange(len(block.sizes)))

    @torch.enable_grad()
    def integral(self, rows: Codes, near: Gaussians, prior: Vector) -> Integral:
        """`rows` `[U, most]` are each user's, padded with -1. `prior` has the tastes' variances."""
        pairs = int(np.clip(_PAIRS_A_TASTE * len(prior), _LEAST_PAIRS, _MOST_PAIRS))
        normal = normal_draws(len(prior), pairs, _SETS)[near.users % _SETS]
        steps = (normal @ _single(near.roots).mT).requires_grad_()
        tastes, is_row = _single(near.means)[:, None] + steps, torch.from_numpy(rows >= 0)
        at_the_mean = self.utilities[rows] + np.einsum(
            "urj,uj->ur", self.loadings[rows], near.means
        )
        usual = _single(at_the_mean)[is_row].requires_grad_()
        similarity = torch.tensor(self.similarity, dtype=torch.float32, requires_grad=True)
        drawn = usual[:, None] + (_single(self.loadings[rows]) @ steps.mT)[is_row]
        owners = is_row.nonzero()[:, 0]
        losses = self._losses(rows[rows >= 0], drawn, similarity, owners, len(rows))
        # A draw's weight is its likelihood times its prior density, over the density that drew it.
        volumes = np.log(near.roots.diagonal(0, 1, 2)).sum(1) - np.log(prior).sum() / 2
        logs = (normal.square().sum(-1) - tastes.square() @ _single(1 / prior)) / 2 - losses
        loss = -(
            logs.logsumexp(1).double().sum() + volumes.sum() - len(rows) * np.log(logs.shape[1])
        )
        by_row, by_similarity, by_step = torch.autograd.grad(
            loss, (usual, similarity, steps), materialize_grads=True
        )
        moments = _moments(near, steps.detach(), logs.detach().softmax(1), by_step)
        return Integral(loss.item(), by_row.double().numpy(), by_similarity.item(), *moments)

    def _losses(
        self, rows: Codes, utilities: Tensor, similarity: Tensor, owners: Tensor, users: int
    ) -> Tensor:
        """`[users, draws]`, from `utilities` `[rows, draws]`, under the plain or nested logit."""
        block = self.block
        if len(block.nests):
            nests = torch.from_numpy(np.unique(block.nests[rows], return_inverse=True)[1])
            sharpened = utilities / (1 - similarity)
            utilities = sharpened - similarity * grouped_logit(sharpened, nests, False)[1][nests]
        rounds, first, codes = np.unique(self.rounds[rows], return_index=True, return_inverse=True)
        normalisers = grouped_logit(utilities, torch.from_numpy(codes), self.outside_option)[1]
        chosen = np.flatnonzero(block.counts[rows])
        losses = utilities.new_zeros(users, utilities.shape[1])
        losses = losses.index_add(
            0, owners[first], _single(block.sizes[rounds, None]) * normalisers
        )
        return losses.index_add(
            0, owners[chosen], _single(-block.counts[rows[chosen], None]) * utilities[chosen]
        )


def _moments(
    near: Gaussians, steps: Tensor, weights: Tensor, slopes: Tensor
) -> tuple[Vector, Vector]:
    """The posteriors' means and variances, from the draws' weighted `slopes` of the loss as well.

    Stein's identity says what the slopes average to, which cancels the draws' error wherever the
    posterior is Gaussian. That error would add up over thousands of users, and pass for a spread.
    """
    remainders = weights[..., None] * steps - slopes @ _single(near.covariances)
    shift = remainders.sum(1).double().numpy()
    squares = (remainders * steps).sum(1).double().numpy() + near.covariances.diagonal(0, 1, 2)
    return near.means + shift, squares - shift**2


def _single(values: Vector) -> Tensor:
    """Single precision is twice as fast, and its errors are far below those of the draws."""
    return torch.from_numpy(values.astype(np.float32))
