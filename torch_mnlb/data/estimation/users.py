"""Each user's own tastes, shrunk toward everyone's by as much as the data decide.

Passes take turns: a Newton step on each user's tastes, a step of Fisher scoring on their spreads,
and a fit of the coefficients in which the tastes give way as they would at their optimum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mnlb.data.estimation.blocks import Block, Shelf, dense
from torch_mnlb.data.estimation.likelihood import Likelihood
from torch_mnlb.data.estimation.newton import (
    Optimum,
    Prior,
    UserFit,
    inverse,
    minimise,
    minimise_with_items,
)
from torch_mnlb.data.estimation.rows import Rows, within_nests
from torch_mnlb.data.tables import Codes, Groups, Vector
from torch_mnlb.estimators.adaptive import constants

_MOST_PASSES, _ROWS_AT_ONCE = 30, 2**12
_SAMPLED, _SAMPLED_PASSES = 12, 3  # one block in so many, and how often
_SETTLED = 0.05  # the relative change of each variance, or its change in standard errors


class Personal(NamedTuple):
    """The design's `columns` that users have tastes for, their `means`, and their prior `units`."""

    columns: Codes
    means: Vector
    units: Vector


class _Tastes:
    """In units in which the columns have their `units` as 1."""

    def __init__(self, personal: Personal, users: int, size: int) -> None:
        self.personal, self.size, width = personal, size, len(personal.columns)
        self.tastes, self.variances = np.zeros((2, users, width))
        self.prior = np.full(width, constants.TASTE_SPREAD**2)

    def loadings(self, block: Block) -> Vector:
        columns, means, units = self.personal
        return (dense(block.design).take(columns, 1) - means) / np.sqrt(units)

    def added_to(self, block: Block, loadings: Vector) -> Block:
        users = block.each_row(block.users)
        own = np.einsum("ij,ij->i", loadings, self.tastes[users]) * (users >= 0)
        return block._replace(offsets=block.offsets + own)

    def begin_pass(self) -> None:
        width = len(self.prior)
        self.score, self.fisher = np.zeros(width), np.zeros((width, width))
        self.stiffness, self.pull = np.zeros((self.size, self.size)), np.zeros(self.size)
        self.follows: list[tuple[Codes, Tensor]] = []
        self.gain = self.sharpened = 0.0

    def step(self, block: Block, rows: Rows, z: Vector) -> Vector:
        """Move this block's users. Returns how far their utilities give way to each coefficient."""
        owners, codes = np.unique(block.each_row(block.users), return_inverse=True)
        shared, design, count = rows.shared, dense(rows.design), len(z)
        # A user's Hessian and gradient are leftᵀ·right, over their rows and their rounds.
        left = np.concatenate([z, -(shared @ z), np.zeros_like(z[:1])])
        right = np.zeros((len(left), self.size + 1))
        right[:count, :-1], right[:count, -1] = design * rows.diagonal[:, None], rows.gradient
        right[count:-1, :-1] = shared @ design
        own = Groups(
            np.concatenate([codes, codes[shared.indices[shared.indptr[:-1]]]]), len(owners)
        )
        gives_way, within = np.zeros((len(left), self.size)), np.zeros_like(left)
        if len(block.nests):
            within[:count] = within_nests(block, rows, z) * np.sqrt(rows.diagonal)[:, None]
        for part in own.by_size(_ROWS_AT_ONCE):
            if len(part := part[owners[part] >= 0]):
                places = own.padded(part)  # whose -1 finds the last row, of zeros
                loadings, weighted = torch.from_numpy(left[places]), torch.from_numpy(right[places])
                root, gives_way[places] = self._move(owners[part], loadings, loadings.mT @ weighted)
                if len(block.nests):
                    self.sharpened += float(
                        (torch.from_numpy(within[places]) @ root.mT).square().sum()
                    )
        return gives_way[:count]

    def _move(self, users: Codes, loadings: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        """`cross` is the Hessian between tastes and coefficients, with the gradient beside it.

        Returns R, with RᵀR the tastes' covariance, and how the utilities give way.
        """
        columns, means, units = (torch.from_numpy(part) for part in self.personal)
        hessian = (cross.index_select(-1, columns) - cross[..., -2:-1] * means) / units.sqrt()
        ridge, before = torch.from_numpy(1 / self.prior), torch.from_numpy(self.tastes[users])
        cross[..., -1] += ridge * before
        factor = torch.linalg.cholesky_ex(hessian + ridge.diag()).L
        root = torch.linalg.solve_triangular(factor, torch.eye(len(ridge)).to(factor), upper=False)
        solved = (covariance := root.mT @ root) @ cross
        moves, follows, step = loadings @ solved, solved[..., :-1], solved[..., -1]
        reach = moves[..., -1].abs().amax(1, keepdim=True).clamp_min(1)
        after = before - step * (1 + reach.log()) / reach
        self.tastes[users], self.variances[users] = after, covariance.diagonal(dim1=1, dim2=2)
        self.gain += float((step * cross[..., -1]).sum())
        told = ridge.diag() - covariance * ridge.outer(ridge)  # by the data, beside the prior
        self.score += ((ridge * after).square() - told.diagonal(dim1=1, dim2=2)).sum(0).numpy() / 2
        self.fisher += told.square_().sum(0).numpy() / 2
        held = (follows * ridge.sqrt().unsqueeze(-1)).flatten(0, 1)
        self.stiffness += (held.T @ held).numpy()
        self.pull += (held.T @ (after * ridge.sqrt()).flatten()).numpy()
        self.follows.append((users, follows.float()))
        return root, moves[..., :-1]

    def give_way(self, move: Vector) -> None:
        for users, follows in self.follows:
            self.tastes[users] -= (follows @ torch.from_numpy(move).float()).numpy()

    def adopt(self, prior: Vector) -> None:
        self.tastes /= 1 + self.variances * (1 / prior - 1 / self.prior)
        self.prior = prior

    def revised_prior(self) -> tuple[Vector, bool]:
        """And whether it has settled. The first guess counts as it does in the live agent."""
        weight = constants.GUESS_WEIGHT / constants.TASTE_YARDSTICK**2 / 2 / (1 + self.prior) ** 2
        fisher = self.fisher + np.diag(weight)
        score = self.score + weight * (constants.TASTE_SPREAD**2 - self.prior)
        low, high = np.square(constants.TASTE_SPREAD_RANGE)
        free, step = (self.prior > low) | (score > 0), np.zeros(len(score))
        step[free] = np.linalg.solve(fisher[np.ix_(free, free)], score[free])
        revised = np.clip(self.prior + step, low, np.minimum(high, 1 + 4 * self.prior))
        enough = np.maximum(_SETTLED * self.prior, fisher.diagonal() ** -0.5 / 2)
        return revised, bool((np.abs(revised - self.prior) < enough).all())


def minimise_with_users(
    likelihood: Likelihood, prior: Prior, optimum: Optimum, personal: Personal, users: int
) -> tuple[Optimum, Likelihood]:
    """From the `optimum` without them. Also gives the likelihood with the tastes held fixed."""
    own = _Tastes(personal, users, len(optimum.weight))
    blocks = list(likelihood.blocks)
    if len(blocks) > _SAMPLED:  # passes over a sample bring the spreads close, at little cost
        for _ in range(_SAMPLED_PASSES):
            _pass(own, likelihood, blocks[_SAMPLED // 2 :: _SAMPLED], optimum)
            own.adopt(own.revised_prior()[0])
    for number in range(_MOST_PASSES):
        optimum = _coefficients(own, _pass(own, likelihood, blocks, optimum), prior, optimum)
        revised, settled = own.revised_prior()
        if (settled and own.gain < 0.002 * users + 0.01) or number == _MOST_PASSES - 1:
            break
        own.adopt(revised)
    fixed = Shelf(on_disk=False)
    for block in blocks:
        fixed.append(own.added_to(block, own.loadings(block)))
    units = personal.units
    fitted = UserFit(own.tastes / np.sqrt(units), own.variances / units, own.prior / units)
    return replace(optimum, users=fitted), Likelihood(
        fixed, likelihood.outside_option, likelihood.ids
    )


def _pass(own: _Tastes, likelihood: Likelihood, blocks: list[Block], at: Optimum) -> Likelihood:
    """Moves the tastes, and gives the likelihood in which they give way to the coefficients."""
    own.begin_pass()
    yielding, effects = Shelf(on_disk=False), None if at.items is None else at.items.effects
    for block in blocks:
        z = own.loadings(block)
        gives_way = own.step(block, likelihood.rows(own.added_to(block, z), at.weight, effects), z)
        if len(block.nests):
            gives_way[:, -2] = 0  # that column is not the design's to set
        offsets = own.added_to(block, z).offsets + gives_way @ at.weight
        yielding.append(block._replace(design=block.design - gives_way, offsets=offsets))
    return Likelihood(yielding, likelihood.outside_option, likelihood.ids)


def _coefficients(own: _Tastes, likelihood: Likelihood, prior: Prior, start: Optimum) -> Optimum:
    """As tastes give way, their prior resists: that is a prior on the coefficients."""
    weight, free = start.weight, np.ones(len(start.weight))
    free[-2] = not prior.nested
    precision = prior.precision + own.stiffness * np.outer(free, free)
    pull = own.pull * free + prior.precision @ (prior.centre - weight)
    if prior.nested:
        # Sharper nests let tastes explain any choice. Laplace's approximation charges for that.
        precision[-2, -2], pull[-2] = 1, -own.sharpened / (1 - weight[-2])
    prior = prior._replace(
        centre=weight + inverse(precision, precision.diagonal() > 0) @ pull, precision=precision
    )
    if start.items is None:
        optimum = minimise(likelihood, prior, weight)
    else:
        optimum = minimise_with_items(likelihood, prior, weight, start.items)
    own.give_way((optimum.weight - weight) * free)
    return optimum
