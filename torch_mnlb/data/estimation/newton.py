"""The optimum of a log's likelihood, with item effects shrunk by as much as the data decide."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from tqdm.auto import tqdm

from torch_mnlb._constants import ITEM_SPREAD_RANGE, MOST_SIMILAR
from torch_mnlb.data.estimation.likelihood import Likelihood, LogExpansion
from torch_mnlb.data.tables import Vector

_MOST_STEPS = 200
_FIRST_SPREAD = 0.3
_SPREADS = np.geomspace(*ITEM_SPREAD_RANGE, 69)


class Prior(NamedTuple):
    """A Gaussian on the coefficients. Only those that are `free` leave the starting point."""

    centre: Vector
    precision: Vector
    free: np.ndarray
    nested: bool = False  # whether the last coefficient but one is the similarity, which has bounds

    def movable(self, weight: Vector, gradient: Vector) -> np.ndarray:
        """Those that are free, and not pushing against a bound."""
        free = self.free.copy()
        if self.nested:
            free[-2] &= weight[-2] != (0 if gradient[-2] > 0 else MOST_SIMILAR)
        return free

    def allowed(self, weight: Vector) -> Vector:
        if self.nested:
            weight[-2] = np.clip(weight[-2], 0, MOST_SIMILAR)
        return weight


class UserFit(NamedTuple):
    """By user, for each feature and then their own level."""

    tastes: Vector
    variances: Vector
    prior: Vector  # each column's variance among users


class ItemFit(NamedTuple):
    effects: Vector
    precisions: Vector  # what the data say about each, the prior aside
    variances: Vector
    spread: float
    sensitivity: Vector  # [ids, P]: how far each effect gives way to each coefficient


@dataclass(frozen=True)
class Optimum:
    """`information` is the data's Hessian in the coefficients, with the item effects left free."""

    weight: Vector
    loss: float
    information: Vector
    precision: Vector  # with the prior's
    covariance: Vector
    items: ItemFit | None = None
    users: UserFit | None = None


def minimise(likelihood: Likelihood, prior: Prior, weight: Vector, enough: float = 0.0) -> Optimum:
    """Damped Newton steps on the coefficients alone, until one would gain less than `enough`."""

    def objective(at: Vector, there: LogExpansion) -> float:
        return there.loss + float((at - prior.centre) @ prior.precision @ (at - prior.centre)) / 2

    here, length = likelihood.expand(weight), 1.0
    for _ in _steps(likelihood):
        gradient = here.gradient + prior.precision @ (weight - prior.centre)
        step = -inverse(here.hessian + prior.precision, prior.movable(weight, gradient)) @ gradient
        gain, noise = -gradient @ step, 4e-15 * (1 + abs(here.loss))
        if gain * length <= noise or gain < enough:
            break
        there = likelihood.expand(trial := prior.allowed(weight + length * step))
        if objective(trial, there) <= objective(weight, here) - 1e-4 * length * gain + noise:
            weight, here, length = trial, there, min(4 * length, 1.0)
        else:
            length /= 4
    precision = here.hessian + prior.precision
    return Optimum(weight, here.loss, here.hessian, precision, inverse(precision, prior.free))


def minimise_with_items(
    likelihood: Likelihood, prior: Prior, weight: Vector, start: ItemFit | None = None
) -> Optimum:
    """Joint Newton steps on coefficients and effects, between which the spread is re-estimated."""
    effects, spread, revisions = np.zeros(likelihood.ids), _FIRST_SPREAD, 0
    if start is not None:
        effects, spread = start.effects, start.spread
    solved = np.zeros((likelihood.ids, len(weight) + 1))

    def objective(at: Vector, own: Vector, there: LogExpansion) -> float:
        away = at - prior.centre
        return there.loss + float(away @ prior.precision @ away + own @ own / spread**2) / 2

    here = likelihood.expand(weight, effects)
    for _ in _steps(likelihood):
        assert here.items is not None
        items, ridge = here.items, spread**-2
        slope = items.gradient + ridge * effects
        solved[:, -1] = 0
        solved = items.solve(ridge, np.column_stack([items.cross, slope]), solved, 1e-4)
        sensitivity, shift = solved[:, :-1], solved[:, -1]
        information = here.hessian - items.cross.T @ sensitivity
        information = _semi_definite((information + information.T) / 2)
        covariance = inverse(information + prior.precision, prior.free)
        gradient = here.gradient + prior.precision @ (weight - prior.centre)
        reduced = gradient - sensitivity.T @ slope
        step = -inverse(information + prior.precision, prior.movable(weight, reduced)) @ reduced
        move = -shift - sensitivity @ step
        gain = -gradient @ step - slope @ move
        shared = np.einsum("ij,ij->i", sensitivity @ covariance, sensitivity)
        variances = 1 / (items.diagonal + ridge) + shared
        variances = np.minimum(variances, spread**2)
        # Near the optimum the effects are all but Gaussian, and say what their spread is.
        if gain < 0.01 * likelihood.ids + 1 and revisions < 10:
            likeliest = _likeliest_spread((effects + move) / variances, 1 / variances - ridge)
            revisions += 1
            if abs(np.log(likeliest / spread)) > 0.03:
                spread = likeliest
                continue
        if gain < 1e-7 + 1e-12 * here.loss:
            break
        for length in 0.25 ** np.arange(12):
            trial = prior.allowed(weight + length * step), effects + length * move
            there = likelihood.expand(*trial)
            if objective(*trial, there) <= objective(weight, effects, here) - 1e-4 * length * gain:
                (weight, effects), here = trial, there
                break
        else:
            break
    fitted = ItemFit(effects, items.diagonal, variances, float(spread), sensitivity)
    precision = information + prior.precision
    return Optimum(weight, here.loss, information, precision, covariance, fitted)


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


def _steps(likelihood: Likelihood) -> "tqdm[int]":
    in_memory = likelihood.blocks.folder is None
    steps = iter(range(_MOST_STEPS))
    return tqdm(steps, desc="fitting", unit="pass", leave=False, disable=in_memory)
