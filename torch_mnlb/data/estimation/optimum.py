"""The optimum of a log's likelihood, with item effects shrunk by as much as the data decide."""

from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_mnlb._constants import ITEM_SPREAD_RANGE, MOST_SIMILAR
from torch_mnlb.data.estimation.likelihood import Likelihood, LogExpansion
from torch_mnlb.data.tables import Vector
from torch_mnlb.model import newton

_MOST_REVISIONS = 10
_FIRST_SPREAD = 0.3
_SPREADS = np.geomspace(*ITEM_SPREAD_RANGE, 69)


class Prior(NamedTuple):
    """A Gaussian on the coefficients. Only those that are `free` leave the starting point."""

    centre: Vector
    precision: Vector
    free: np.ndarray
    similarity: int | None = None  # Its place, if it is being fitted. It has bounds.

    def movable(self, weight: Vector, gradient: Vector) -> np.ndarray:
        """Those that are free, and not pushing against a bound."""
        free = self.free.copy()
        if (at := self.similarity) is not None:
            free[at] &= weight[at] != (0 if gradient[at] > 0 else MOST_SIMILAR)
        return free

    def allowed(self, point: Tensor) -> Tensor:
        if self.similarity is not None:
            point[self.similarity].clamp_(0, MOST_SIMILAR)
        return point

    def penalty(self, weight: Vector) -> float:
        return float((weight - self.centre) @ self.precision @ (weight - self.centre)) / 2

    def gradient(self, weight: Vector) -> Vector:
        return self.precision @ (weight - self.centre)


class _Penalised(NamedTuple):
    loss: float
    data: LogExpansion


class UserFit(NamedTuple):
    """Each user's posterior, for the features and any level of their own."""

    tastes: Vector
    variances: Vector
    prior: Vector  # Each column's variance among users.
    prior_errors: Vector  # The standard errors of those.
    spillover: Vector  # [P, P]: what those errors add to the coefficients' covariance


class ItemFit(NamedTuple):
    effects: Vector
    precisions: Vector  # What the data say about each, the prior aside.
    variances: Vector
    spread: float
    sensitivity: Vector  # [ids, P]: how far each effect falls as each coefficient rises


@dataclass(frozen=True)
class Optimum:
    """`information` is the data's Hessian in the coefficients, with the item effects left free."""

    weight: Vector
    loss: float
    information: Vector
    precision: Vector  # It includes the prior's.
    covariance: Vector
    items: ItemFit | None = None
    users: UserFit | None = None


def minimise(likelihood: Likelihood, prior: Prior, weight: Vector, enough: float = 0.0) -> Optimum:
    """In the coefficients alone, until a step would gain less than `enough`."""

    def expand(point: Tensor) -> _Penalised:
        progress.update()
        data = likelihood.expand(point.numpy())
        return _Penalised(data.loss + prior.penalty(point.numpy()), data)

    def propose(point: Tensor, here: _Penalised) -> newton.Step:
        gradient = here.data.gradient + prior.gradient(at := point.numpy())
        move = -inverse(here.data.hessian + prior.precision, prior.movable(at, gradient)) @ gradient
        return _step(move, gradient, enough)

    with _progress(likelihood) as progress:
        first = torch.tensor(weight)
        found, there, _ = newton.minimise(expand, propose, first, None, prior.allowed)
    precision = there.data.hessian + prior.precision
    covariance = inverse(precision, prior.free)
    return Optimum(found.numpy(), there.data.loss, there.data.hessian, precision, covariance)


def minimise_with_items(
    likelihood: Likelihood, prior: Prior, weight: Vector, start: ItemFit | None = None
) -> Optimum:
    """In coefficients and effects together, taking turns with estimates of the effects' spread."""
    effects = np.zeros(likelihood.ids) if start is None else start.effects
    point = torch.from_numpy(np.concatenate([weight, effects]))
    with _progress(likelihood) as progress:
        spread = _FIRST_SPREAD if start is None else start.spread
        joint = _Joint(likelihood, prior, spread, progress)
        here = joint.expand(point)
        for revision in range(_MOST_REVISIONS + 1):
            point, here, step = newton.minimise(
                joint.expand, joint.propose, point, here, prior.allowed
            )
            # Near the optimum the effects are all but Gaussian, and say what their spread is.
            own = joint.variances
            pulls = (point + step.move).numpy()[len(weight) :] / own
            spread = _likeliest_spread(pulls, 1 / own - joint.spread**-2)
            if revision < _MOST_REVISIONS and abs(np.log(spread / joint.spread)) > 0.03:
                joint.spread = spread
                here = joint.penalised(point, here.data)
            elif joint.is_final:
                break
            else:
                joint.is_final = True
            joint.is_final |= revision == _MOST_REVISIONS - 1
    assert here.data.items is not None
    (weight, effects) = np.split(point.numpy(), [len(weight)])
    precision = joint.information + prior.precision
    items = ItemFit(effects, here.data.items.diagonal, own, joint.spread, joint.solved[:, :-1])
    return Optimum(weight, here.data.loss, joint.information, precision, joint.covariance, items)


class _Joint:
    """Newton steps in the coefficients and then the effects, and what the latest step found out."""

    def __init__(
        self, likelihood: Likelihood, prior: Prior, spread: float, progress: "tqdm[NoReturn]"
    ) -> None:
        self.likelihood = likelihood
        self.prior = prior
        self.spread = spread
        self.progress = progress
        self.size, self.is_final = len(prior.free), False
        self.solved = np.zeros((likelihood.ids, self.size + 1))

    def expand(self, point: Tensor) -> _Penalised:
        self.progress.update()
        return self.penalised(point, self.likelihood.expand(*np.split(point.numpy(), [self.size])))

    def penalised(self, point: Tensor, data: LogExpansion) -> _Penalised:
        weight, effects = np.split(point.numpy(), [self.size])
        penalty = self.prior.penalty(weight) + effects @ effects / self.spread**2 / 2
        return _Penalised(data.loss + penalty, data)

    def propose(self, point: Tensor, here: _Penalised) -> newton.Step:
        """The effects are eliminated first, by conjugate gradients (a Schur complement)."""
        (weight, effects) = np.split(point.numpy(), [self.size])
        prior = self.prior
        items = here.data.items
        assert items is not None
        ridge = self.spread**-2
        slope = items.gradient + ridge * effects
        self.solved[:, -1] = 0
        self.solved = items.solve(ridge, np.column_stack([items.cross, slope]), self.solved, 1e-4)
        sensitivity, shift = self.solved[:, :-1], self.solved[:, -1]
        information = here.data.hessian - items.cross.T @ sensitivity
        self.information = _semi_definite((information + information.T) / 2)
        self.covariance = inverse(self.information + prior.precision, prior.free)
        shared = np.einsum("ij,ij->i", sensitivity @ self.covariance, sensitivity)
        self.variances = np.minimum(1 / (items.diagonal + ridge) + shared, self.spread**2)
        gradient = here.data.gradient + prior.gradient(weight)
        reduced = gradient - sensitivity.T @ slope
        precision = self.information + prior.precision
        move = -inverse(precision, prior.movable(weight, reduced)) @ reduced
        enough = 1e-7 + 1e-12 * here.data.loss if self.is_final else 0.01 * len(effects) + 1
        move = np.append(move, -shift - sensitivity @ move)
        return _step(move, np.append(gradient, slope), enough)


def _step(move: Vector, gradient: Vector, enough: float) -> newton.Step:
    gain = torch.tensor(-gradient @ move)
    return newton.Step(torch.from_numpy(move), gain < enough, gain)


def _progress(likelihood: Likelihood) -> "tqdm[NoReturn]":
    return tqdm(desc="fitting", unit="pass", leave=False, disable=likelihood.blocks.folder is None)


def inverse(hessian: Vector, free: np.ndarray) -> Vector:
    """Of the `free` block, and zero elsewhere.

    The damping matters only where the data are silent.
    """
    block = hessian[np.ix_(free, free)]
    scale = np.sqrt(np.where(block.diagonal() > 0, block.diagonal(), 1))
    result, identity = np.zeros_like(hessian), np.eye(len(block))
    for damping in 10.0 ** np.arange(-13, 1) if len(block) else ():
        try:
            factor = scipy.linalg.cho_factor(block / np.outer(scale, scale) + damping * identity)
        except scipy.linalg.LinAlgError:
            continue
        scaled = scipy.linalg.cho_solve(factor, identity)
        result[np.ix_(free, free)] = scaled / np.outer(scale, scale)
        break
    return result


def _semi_definite(matrix: Vector) -> Vector:
    """Without the negative eigenvalues that an inexact solve leaves."""
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    spectrum, basis = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (basis * spectrum.clip(0)) @ basis.T * np.outer(scale, scale)


def _likeliest_spread(pulls: Vector, precisions: Vector) -> float:
    """The marginal likelihood's maximum, under a prior that matters only with few ids."""
    evidence = [
        (pulls**2 / (precisions + spread**-2) - np.log1p(precisions * spread**2)).sum()
        - np.log(spread / _FIRST_SPREAD) ** 2
        for spread in _SPREADS
    ]
    return float(_SPREADS[np.argmax(evidence)])
