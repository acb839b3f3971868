"""Each user's own tastes, shrunk toward everyone's by as much as the data decide.

Passes take turns: a Newton step on each user's tastes, a step of Fisher scoring on their spreads,
and a fit of the coefficients in which the tastes give way as they would at their optimum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torch_mnlb import _constants as constants
from torch_mnlb._host import warn
from torch_mnlb.data.estimation.blocks import DesignBlock, SpillingList, dense
from torch_mnlb.data.estimation.likelihood import Likelihood
from torch_mnlb.data.estimation.optimum import (
    Optimum,
    Prior,
    UserFit,
    inverse,
    minimise,
    minimise_with_items,
)
from torch_mnlb.data.estimation.rows import Rows, within_nests
from torch_mnlb.data.tables import Codes, Groups, Vector
from torch_mnlb.model.newton import damping

_MOST_PASSES, _ROWS_AT_ONCE = 30, 2**12
_SAMPLED, _SAMPLED_PASSES = 12, 3  # The sample is one block in 12, passed over 3 times.
_SETTLED = 0.05  # The relative change of each variance, or its change in standard errors.
_CLOSE_ENOUGH = 1e-4  # A gain that leaves the coefficients within 0.01 standard errors.


class TasteColumns(NamedTuple):
    """The design's `columns` that users have tastes for, their `means`, and their prior `units`."""

    columns: Codes
    means: Vector
    units: Vector


class _Tastes:
    """In units in which the columns have their `units` as 1."""

    def __init__(self, personal: TasteColumns, users: int, size: int) -> None:
        self.personal, self.size, width = personal, size, len(personal.columns)
        self.tastes, self.variances = np.zeros((2, users, width))
        self.prior = np.full(width, constants.TASTE_SPREAD**2)

    def loadings(self, block: DesignBlock) -> Vector:
        columns, means, units = self.personal
        return (dense(block.design).take(columns, 1) - means) / np.sqrt(units)

    def added_to(self, block: DesignBlock, loadings: Vector) -> DesignBlock:
        users = block.each_row(block.users)
        own = np.einsum("ij,ij->i", loadings, self.tastes[users]) * (users >= 0)
        return block._replace(offsets=block.offsets + own)

    def begin_pass(self) -> None:
        width = len(self.prior)
        self.score, self.fisher = np.zeros(width), np.zeros((width, width))
        self.stiffness, self.pull = np.zeros((self.size, self.size)), np.zeros(self.size)
        self.sensitivity: list[tuple[Codes, Vector]] = []
        self.gain = self.sharpened = 0.0

    def step(self, block: DesignBlock, rows: Rows, z: Vector) -> Vector:
        """Move this block's users. Returns how far their utilities give way to each coefficient."""
        owners, codes = np.unique(block.each_row(block.users), return_inverse=True)
        shared, count = rows.shared, len(z)

        def spec(by_row: Vector) -> Vector:
            """The rows, then the rows of Q, then a row of zeros for the -1 of `padded`."""
            return np.concatenate([by_row, shared @ by_row, np.zeros_like(by_row[:1])])

        loadings, design = spec(z), spec(dense(rows.design))
        curvature = np.concatenate([rows.diagonal, np.full(shared.shape[0] + 1, -1.0)])
        slopes = np.pad(rows.gradient, (0, shared.shape[0] + 1))
        owner_of_term = np.concatenate([codes, codes[shared.indices[shared.indptr[:-1]]]])
        own, adjustment = Groups(owner_of_term, len(owners)), np.zeros_like(design)
        if len(block.nests):
            within = np.zeros_like(loadings)
            within[:count] = within_nests(block, rows, z) * np.sqrt(rows.diagonal)[:, None]
        for part in own.by_size(_ROWS_AT_ONCE):
            if not len(part := part[owners[part] >= 0]):
                continue
            places = own.padded(part)
            theirs = loadings[places]
            weighted = (theirs * curvature[places, None]).swapaxes(1, 2)
            covariance = _inverses(weighted @ theirs + np.diag(1 / self.prior))
            sensitivity = covariance @ (weighted @ design[places])
            self._move(owners[part], theirs, slopes[places], covariance)
            self._add_up(owners[part], covariance, sensitivity)
            adjustment[places] = theirs @ sensitivity
            if len(block.nests):
                self.sharpened += np.vdot(within[places] @ covariance, within[places])
        return adjustment[:count]

    def _move(self, users: Codes, loadings: Vector, slopes: Vector, covariance: Vector) -> None:
        """A Newton step, shortened where it would change a utility by more than 1."""
        gradient = np.einsum("ur,urj->uj", slopes, loadings) + self.tastes[users] / self.prior
        step = np.einsum("uij,uj->ui", covariance, gradient)
        reach = np.abs(np.einsum("urj,uj->ur", loadings, step)).max(1, keepdims=True)
        self.tastes[users] -= step * damping(torch.from_numpy(reach)).numpy()
        self.variances[users] = covariance.diagonal(0, 1, 2)
        self.gain += np.vdot(step, gradient)

    def _add_up(self, users: Codes, covariance: Vector, sensitivity: Vector) -> None:
        """What these users say about the spreads, and how their prior resists the coefficients."""
        ridge, tastes = 1 / self.prior, self.tastes[users]
        information = np.diag(ridge) - covariance * np.outer(ridge, ridge)
        self.score += (np.square(ridge * tastes) - information.diagonal(0, 1, 2)).sum(0) / 2
        self.fisher += np.einsum("uij,uij->ij", information, information) / 2
        held = (sensitivity * np.sqrt(ridge)[:, None]).reshape(-1, self.size)
        self.stiffness += held.T @ held
        self.pull += (tastes * np.sqrt(ridge)).ravel() @ held
        self.sensitivity.append((users, sensitivity.astype(np.float32)))

    def follow(self, move: Vector) -> None:
        for users, sensitivity in self.sensitivity:
            self.tastes[users] -= sensitivity @ move.astype(np.float32)

    def adopt(self, prior: Vector) -> None:
        self.tastes /= 1 + self.variances * (1 / prior - 1 / self.prior)
        self.prior = prior

    def revised_prior(self) -> tuple[Vector, bool]:
        """And whether it has settled. The first guess counts as it does in the live agent."""
        weight = constants.GUESS_WEIGHT / constants.TASTE_REFERENCE**2 / 2 / (1 + self.prior) ** 2
        fisher = self.fisher + np.diag(weight)
        score = self.score + weight * (constants.TASTE_SPREAD**2 - self.prior)
        low, high = np.square(constants.TASTE_SPREAD_RANGE)
        free, step = (self.prior > low) | (score > 0), np.zeros(len(score))
        step[free] = np.linalg.solve(fisher[np.ix_(free, free)], score[free])
        revised = np.clip(self.prior + step, low, np.minimum(high, 1 + 4 * self.prior))
        enough = np.maximum(_SETTLED * self.prior, fisher.diagonal() ** -0.5 / 2)
        return revised, bool((np.abs(revised - self.prior) < enough).all())


def _inverses(matrices: Vector) -> Vector:
    """Of many positive definite matrices, in half the time of `np.linalg.inv`."""
    factors = torch.linalg.cholesky_ex(torch.from_numpy(matrices)).L
    identity = torch.eye(matrices.shape[-1]).to(factors)
    roots: Vector = torch.linalg.solve_triangular(factors, identity, upper=False).numpy()
    return roots.swapaxes(1, 2) @ roots


def minimise_with_users(
    likelihood: Likelihood, prior: Prior, optimum: Optimum, personal: TasteColumns, users: int
) -> tuple[Optimum, Likelihood]:
    """From the `optimum` without them. Also gives the likelihood with the tastes held fixed."""
    own = _Tastes(personal, users, len(optimum.weight))
    blocks = list(likelihood.blocks)
    if len(blocks) > _SAMPLED:  # Passes over a sample bring the spreads close, at little cost.
        for _ in range(_SAMPLED_PASSES):
            _pass(own, likelihood, blocks[_SAMPLED // 2 :: _SAMPLED], optimum)
            own.adopt(own.revised_prior()[0])
    stride, moved = 1.0, np.zeros_like(own.prior)
    for number in range(_MOST_PASSES):
        optimum = _coefficients(own, _pass(own, likelihood, blocks, optimum), prior, optimum)
        revised, settled = own.revised_prior()
        if settled and own.gain < 0.002 * users + 0.01:
            break
        if number == _MOST_PASSES - 1:
            warn(
                f"the users' tastes did not settle in {_MOST_PASSES} passes, so their spreads and "
                "the coefficients may be off; compare with a fit without data.user"
            )
            break
        # The coefficients lag a pass behind the spreads, which can make these swing to and fro.
        step, along = revised - own.prior, own.fisher @ moved
        if step @ along < -moved @ along / 2:
            stride /= 2
        moved = stride * step
        own.adopt(own.prior + moved)
    fixed = SpillingList[DesignBlock](on_disk=False)
    for block in blocks:
        fixed.append(own.added_to(block, own.loadings(block)))
    units = personal.units
    fitted = UserFit(own.tastes / np.sqrt(units), own.variances / units, own.prior / units)
    return replace(optimum, users=fitted), likelihood.on(fixed)


def _pass(
    own: _Tastes, likelihood: Likelihood, blocks: list[DesignBlock], at: Optimum
) -> Likelihood:
    """Moves the tastes, and gives the likelihood in which they give way to the coefficients."""
    own.begin_pass()
    adjusted = SpillingList[DesignBlock](on_disk=False)
    effects = None if at.items is None else at.items.effects
    for block in blocks:
        z = own.loadings(block)
        adjustment = own.step(block, likelihood.rows(own.added_to(block, z), at.weight, effects), z)
        if len(block.nests):
            adjustment[:, likelihood.terms.similarity] = 0  # The nested logit fills in that column.
        offsets = own.added_to(block, z).offsets + adjustment @ at.weight
        adjusted.append(block._replace(design=block.design - adjustment, offsets=offsets))
    return likelihood.on(adjusted)


def _coefficients(own: _Tastes, likelihood: Likelihood, prior: Prior, start: Optimum) -> Optimum:
    """As tastes give way, their prior resists: that is a prior on the coefficients."""
    weight, free = start.weight, np.ones(len(start.weight))
    if (at := prior.similarity) is not None:
        free[at] = 0
    precision = prior.precision + own.stiffness * np.outer(free, free)
    pull = own.pull * free + prior.precision @ (prior.centre - weight)
    if at is not None:
        # Sharper nests let tastes explain any choice. Laplace's approximation charges for that.
        precision[at, at], pull[at] = 1, -own.sharpened / (1 - weight[at])
    prior = prior._replace(
        centre=weight + inverse(precision, precision.diagonal() > 0) @ pull, precision=precision
    )
    if start.items is None:
        optimum = minimise(likelihood, prior, weight, _CLOSE_ENOUGH)
    else:
        optimum = minimise_with_items(likelihood, prior, weight, start.items)
    own.follow((optimum.weight - weight) * free)
    return optimum
