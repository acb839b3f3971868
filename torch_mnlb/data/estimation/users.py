"""The mixed logit: each user has tastes of their own, which are integrated out.

A pass over the log moves each user's likeliest tastes by a Newton step, and integrates around them.
That gives the exact slopes of the marginal likelihood, while Laplace's approximation gives its
curvature. Then the spreads take a step of Fisher scoring, and the coefficients are fitted anew.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch

from torch_mnlb import _constants as constants
from torch_mnlb._arrays import Codes, Vector
from torch_mnlb.data.estimation.anderson import Anderson
from torch_mnlb.data.estimation.blocks import DesignBlock, SpillingList, dense
from torch_mnlb.data.estimation.integration import BlockIntegrator, Gaussians
from torch_mnlb.data.estimation.likelihood import Likelihood
from torch_mnlb.data.estimation.optimum import (
    ItemFit,
    Optimum,
    Prior,
    UserFit,
    inverse,
    minimise,
    minimise_with_items,
)
from torch_mnlb.data.estimation.rows import Rows
from torch_mnlb.data.tables import Groups
from torch_mnlb.model.newton import damping

_MOST_PASSES, _ROWS_AT_ONCE = 100, 2**12
_SETTLED_ERRORS = 0.05  # The longest last step, in standard errors.
_WIDER = 1.5  # The draws take the data for 1 + this/√D times weaker than they are.
_CLOSE_ENOUGH = 1e-4  # A gain that leaves the coefficients within 0.01 standard errors.
# The users' gradients give the information for errors, and for steps, from so many a parameter on.
_USERS_FOR_ERRORS, _USERS_FOR_STEPS = 4, 50


class TasteColumns(NamedTuple):
    """The design's `columns` that users have tastes for, their `means`, and their prior `units`."""

    columns: Codes
    means: Vector
    units: Vector


class _Tastes:
    """In units that make the columns' `units` 1. `prior` has the variances among users."""

    def __init__(self, personal: TasteColumns, users: int) -> None:
        self.personal, width = personal, len(personal.columns)
        self.modes, self.means, self.variances = np.zeros((3, users, width))
        self.prior = np.full(width, constants.TASTE_SPREAD**2)

    def loadings(self, block: DesignBlock) -> Vector:
        columns, means, units = self.personal
        return (dense(block.design).take(columns, 1) - means) / np.sqrt(units)

    def added_to(self, block: DesignBlock, loadings: Vector) -> DesignBlock:
        own = np.einsum("ij,ij->i", loadings, self.modes[block.each_row(block.users)])
        return block._replace(offsets=block.offsets + own)

    def scores(self) -> Vector:
        """The slopes `[users, D]` of each user's marginal log-likelihood in the `prior`."""
        return ((self.means**2 + self.variances) / self.prior - 1) / self.prior / 2

    def adopt(self, prior: Vector) -> None:
        self.modes /= (1 + self.variances * (1 / prior - 1 / self.prior)).clip(0.5)
        self.prior = prior


class _UserPass:
    """Over all blocks, at the coefficients of `at`.

    Attributes:
        fixed: the likelihood with the tastes at their modes, tilted to have the marginal's slopes.
        yielding: the same, but in which the tastes give way as the coefficients move.
        stiffness, pull: how the tastes' prior resists that, as a Gaussian on the coefficients.
    """

    def __init__(self, own: _Tastes, likelihood: Likelihood, at: Optimum) -> None:
        self.own, self.likelihood, self.at = own, likelihood, at
        self.effects = None if at.items is None else at.items.effects
        width, size = len(own.prior), len(at.weight)
        self.fisher, self.stiffness, self.pull = (
            np.zeros((width, width)),
            np.zeros((size, size)),
            np.zeros(size),
        )
        self.loss = self.gain = self.by_similarity = 0.0
        self._sensitivities: list[tuple[Codes, Vector]] = []
        fixed, yielding = (SpillingList[DesignBlock](on_disk=False) for _ in range(2))
        for block in likelihood.blocks:
            tilted, adjustment = self._add(block)
            fixed.append(tilted)
            offsets = tilted.offsets + adjustment @ at.weight
            yielding.append(tilted._replace(design=block.design - adjustment, offsets=offsets))
        self.fixed, self.yielding = likelihood.on(fixed), likelihood.on(yielding)

    def coefficients(self, prior: Prior) -> Optimum:
        """Their optimum for the present spreads."""
        start, weight = self.at, self.at.weight
        precision = prior.precision + self.stiffness
        pull = self.pull + prior.precision @ (prior.centre - weight)
        if (at := prior.similarity) is not None:
            precision[at, at], pull[at] = 1, -self.by_similarity
        centre = weight + inverse(precision, precision.diagonal() > 0) @ pull
        prior = prior._replace(centre=centre, precision=precision)
        if start.items is None:
            return minimise(self.yielding, prior, weight, _CLOSE_ENOUGH)
        return minimise_with_items(self.yielding, prior, weight, start.items)

    def follow(self, move: Vector) -> None:
        """The modes give way to this `move` of the coefficients."""
        for users, sensitivity in self._sensitivities:
            self.own.modes[users] -= sensitivity @ move.astype(np.float32)

    def _add(self, block: DesignBlock) -> tuple[DesignBlock, Vector]:
        """The block for `fixed`, and how far its utilities give way to each coefficient."""
        own, likelihood, weight = self.own, self.likelihood, self.at.weight
        effects, z = self.effects, own.loadings(block)
        similarity = float(weight[likelihood.terms.similarity]) if len(block.nests) else 0.0
        utilities = likelihood.utilities(block, weight, effects)
        integrator = BlockIntegrator(block, utilities, z, similarity, likelihood.outside_option)
        curvature = _Curvature(block, likelihood.rows(own.added_to(block, z), weight, effects), z)
        slopes, adjustment = np.zeros(len(z)), np.zeros((len(z), len(weight)))
        for part in curvature.rows.by_size(_ROWS_AT_ONCE):
            users, rows = curvature.users[part], curvature.rows.padded(part)
            roots, covariance, sensitivity = curvature.laplace(part, own.prior)
            if len(block.nests):  # The similarity has a slope of its own.
                sensitivity[..., likelihood.terms.similarity] = 0
            given = z[rows] * (rows >= 0)[..., None], curvature.slopes[rows], covariance
            self._move(users, *given, 1 - similarity)
            found = integrator.integral(
                rows, Gaussians(users, own.modes[users], covariance, roots), own.prior
            )
            own.means[users], own.variances[users] = found.means, found.variances
            self._add_up(users, covariance, sensitivity)
            self.loss, self.by_similarity = (
                self.loss + found.loss,
                self.by_similarity + found.by_similarity,
            )
            slopes[rows[rows >= 0]] = found.gradient
            adjustment[rows[rows >= 0]] = (z[rows] @ sensitivity)[rows >= 0]
        at_the_modes = likelihood.rows(moved := own.added_to(block, z), weight, effects)
        if len(block.nests):
            self.by_similarity -= float(
                at_the_modes.design[:, likelihood.terms.similarity] @ at_the_modes.gradient
            )
        return moved._replace(tilt=slopes - at_the_modes.gradient), adjustment

    def _move(
        self, users: Codes, loadings: Vector, slopes: Vector, covariance: Vector, scale: float
    ) -> None:
        """A Newton step, shortened where it would change a utility by more than `scale`."""
        modes = self.own.modes
        gradient = np.einsum("ur,urj->uj", slopes, loadings) + modes[users] / self.own.prior
        step = np.einsum("uij,uj->ui", covariance, gradient)
        reach = np.abs(np.einsum("urj,uj->ur", loadings, step)).max(1, keepdims=True)
        modes[users] -= step * damping(torch.from_numpy(reach / scale)).numpy()
        self.gain += float(np.vdot(step, gradient))

    def _add_up(self, users: Codes, covariance: Vector, sensitivity: Vector) -> None:
        """What these users say about the spreads, and how their prior resists the coefficients."""
        ridge = 1 / self.own.prior
        information = np.diag(ridge) - covariance * np.outer(ridge, ridge)
        self.fisher += np.einsum("uij,uij->ij", information, information) / 2
        held = (sensitivity * np.sqrt(ridge)[:, None]).reshape(-1, len(self.pull))
        self.stiffness += held.T @ held
        self.pull += (self.own.means[users] * np.sqrt(ridge)).ravel() @ held
        self._sensitivities.append((users, sensitivity.astype(np.float32)))


class _Curvature:
    """A block's Hessian in the utilities, diag - QᵀQ, as a weighted sum of squares by user."""

    def __init__(self, block: DesignBlock, rows: Rows, loadings: Vector) -> None:
        self.users, codes = np.unique(block.each_row(block.users), return_inverse=True)
        shared, self.slopes = rows.shared, rows.gradient

        def stacked(by_row: Vector) -> Vector:
            """The rows, then the rows of Q, then a row of zeros for the -1 of `padded`."""
            return np.concatenate([by_row, shared @ by_row, np.zeros_like(by_row[:1])])

        self._loadings, self._design = stacked(loadings), stacked(dense(rows.design))
        self._weights = np.concatenate([rows.diagonal, np.full(shared.shape[0] + 1, -1.0)])
        owners = np.concatenate([codes, codes[shared.indices[shared.indptr[:-1]]]])
        self.rows, self._terms = Groups(codes, len(self.users)), Groups(owners, len(self.users))

    def laplace(self, part: Codes, prior: Vector) -> tuple[Vector, Vector, Vector]:
        """Roots to draw with, the covariances, and how the modes fall as coefficients rise.

        A user who always or never picks a brand has a long tail, so the draws must reach further.
        """
        places = self._terms.padded(part)
        theirs = self._loadings[places]
        weighted = (theirs * self._weights[places, None]).swapaxes(1, 2)
        hessian, ridge = weighted @ theirs, np.diag(1 / prior)
        roots = _inverse_roots(hessian + ridge)
        covariance = roots @ roots.swapaxes(1, 2)
        wider = _inverse_roots(hessian / (1 + _WIDER / len(prior) ** 0.5) + ridge)
        return wider, covariance, covariance @ (weighted @ self._design[places])


def minimise_with_users(
    likelihood: Likelihood, prior: Prior, optimum: Optimum, personal: TasteColumns
) -> tuple[Optimum, Likelihood]:
    """From the `optimum` without tastes. Also gives a likelihood with the marginal one's slopes."""
    users = max(block.users.max() for block in likelihood.blocks) + 1
    own, mixer = _Tastes(personal, users), Anderson()
    for number in range(_MOST_PASSES):
        last = _UserPass(own, likelihood, optimum)
        proposed = last.coefficients(prior)
        scoring = _Scoring(last, proposed, _USERS_FOR_STEPS)
        revised = scoring.revised(own, proposed.weight - optimum.weight)
        following = proposed.weight - scoring.follows @ (revised - own.prior)
        here = _as_a_point(optimum, own.prior)
        there = _as_a_point(replace(proposed, weight=following), revised)
        errors = [proposed.covariance.diagonal(), scoring.covariance.diagonal()]
        errors += [] if proposed.items is None else [proposed.items.variances]
        units = np.sqrt(np.concatenate(errors)).clip(1e-100)
        # A fit that creeps is taken once it is well within its standard errors.
        enough = _SETTLED_ERRORS * (1 + number / 20)
        if (np.abs(there - here) < enough * units).all() and last.gain < 0.002 * users + 0.01:
            items = (
                optimum.items
                and proposed.items
                and proposed.items._replace(effects=optimum.items.effects)
            )
            final = replace(proposed, weight=optimum.weight, loss=last.loss, items=items)
            return replace(
                final, users=_user_fit(own, _Scoring(last, proposed, _USERS_FOR_ERRORS))
            ), last.fixed
        point = mixer.next_point(here, there, units, last.loss)
        weight, variances, effects = np.split(point, np.cumsum([len(optimum.weight), len(revised)]))
        weight = prior.allowed(torch.from_numpy(weight)).numpy()
        last.follow(weight - optimum.weight)
        optimum = replace(
            proposed,
            weight=weight,
            items=proposed.items and proposed.items._replace(effects=effects),
        )
        own.adopt(_within_reach(variances, own.prior))
    raise ValueError(
        f"the users' tastes did not settle in {_MOST_PASSES} passes; fit fewer features, or set "
        "data.cluster in place of data.user"
    )


def _as_a_point(optimum: Optimum, variances: Vector) -> Vector:
    effects = np.zeros(0) if optimum.items is None else optimum.items.effects
    return np.concatenate([optimum.weight, variances, effects])


class _Scoring:
    """What a pass says about the tastes' variances.

    With many users, the information is that of their gradients (Berndt and others 1974). Laplace's
    approximation misses most of it where purchases are rare.

    Attributes:
        follows: how the coefficients fall as the variances rise.
    """

    def __init__(self, last: _UserPass, optimum: Optimum, enough_users: int) -> None:
        own, items, size = last.own, optimum.items, len(optimum.weight)
        information = last.fisher
        self.cross = self.follows = np.zeros((size, len(own.prior)))
        if len(own.means) >= enough_users * (size + len(own.prior)):
            effects = (None, None) if items is None else (last.effects, items.sensitivity)
            by_weight = np.zeros((len(own.means), size))
            for block in last.fixed.blocks:
                scores = last.fixed.round_scores(block, last.at.weight, *effects)
                np.subtract.at(by_weight, block.users, scores)
            by_prior, held = _beside_item_effects(last, own.scores(), items)
            self.cross = by_weight.T @ by_prior
            precision = by_weight.T @ by_weight + optimum.precision / 100
            self.follows = inverse(precision, optimum.covariance.diagonal() > 0) @ self.cross
            information = by_prior.T @ by_prior + held - self.cross.T @ self.follows
        # The first guess at the variances counts as it does in the live agent.
        self.information = information + np.diag(_weight_of_the_guess(own.prior))
        self.covariance = np.linalg.inv(self.information)

    def revised(self, own: _Tastes, move: Vector) -> Vector:
        """The variances after a step of scoring, given that the coefficients make this `move`."""
        prior = own.prior
        score = own.scores().sum(0) - move @ self.cross
        score += _weight_of_the_guess(prior) * (constants.TASTE_SPREAD**2 - prior)
        least = constants.TASTE_SPREAD_RANGE[0] ** 2
        free, step = (prior > least) | (score > 0), np.zeros(len(score))
        step[free] = np.linalg.solve(self.information[np.ix_(free, free)], score[free])
        return _within_reach(prior + step, prior)


def _user_fit(own: _Tastes, scoring: _Scoring) -> UserFit:
    covariance, follows = scoring.covariance, scoring.follows
    units, variances = (
        own.personal.units,
        own.variances.clip(1e-3 * np.median(own.variances, 0), 0.999 * own.prior),
    )
    moments = own.means / np.sqrt(units), variances / units, own.prior / units
    return UserFit(
        *moments, np.sqrt(covariance.diagonal()) / units, follows @ covariance @ follows.T
    )


def _beside_item_effects(
    last: _UserPass, scores: Vector, items: ItemFit | None
) -> tuple[Vector, Vector]:
    """The part of the users' `scores` that item effects cannot mimic, and their prior's share."""
    if items is None:
        return scores, np.zeros((scores.shape[1],) * 2)
    by_item = scipy.sparse.csr_array((len(scores), len(items.effects)))
    for block in last.fixed.blocks:
        slopes = last.fixed.rows(block, last.at.weight, items.effects).gradient + block.tilt
        by_item += scipy.sparse.csr_array(
            (slopes, (block.each_row(block.users), block.items)), by_item.shape
        )
    mimicked = by_item.T @ scores / (by_item.power(2).sum(0) + items.spread**-2)[:, None]
    return scores - by_item @ mimicked, mimicked.T @ mimicked / items.spread**2


def _within_reach(proposed: Vector, variances: Vector) -> Vector:
    low, high = np.square(constants.TASTE_SPREAD_RANGE)
    return np.clip(proposed, np.maximum(low, variances / 4), np.minimum(high, 1 + 4 * variances))


def _weight_of_the_guess(prior: Vector) -> Vector:
    return constants.GUESS_WEIGHT / constants.TASTE_REFERENCE**2 / 2 / (1 + prior) ** 2


def _inverse_roots(matrices: Vector) -> Vector:
    """Triangular R with RRᵀ the inverse, in half the time of `np.linalg.inv`."""
    factors = torch.linalg.cholesky_ex(torch.from_numpy(matrices)).L
    identity = torch.eye(matrices.shape[-1]).to(factors)
    roots: Vector = torch.linalg.solve_triangular(factors, identity, upper=False).mT.numpy()
    return roots
