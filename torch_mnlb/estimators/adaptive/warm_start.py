"""An `Ensemble` that takes over from a fitted log."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb.estimators.adaptive.ensemble import Ensemble
from torch_mnlb.functional import linalg
from torch_mnlb.kernels.groups import Array

# The log was fitted with an intercept, so the learners without one start this many nats behind.
_HEAD_START = 50.0


class FittedItems(NamedTuple):
    ids: Array
    effects: Tensor
    precisions: Tensor  # what the data say about each, the prior aside
    spread: float


class FittedLog(NamedTuple):
    """`columns` are the logged items' features and score, in parts of `[rows, d+1]`."""

    columns: Iterable[Tensor]
    scored: bool
    purchases: float
    items: FittedItems | None


def start_from(ensemble: Ensemble, weight: Tensor, information: Tensor, log: FittedLog) -> None:
    """`weight` is θ with the intercept last, and `information` the fit's Hessian in it."""
    batch, like = ensemble.batch_shape, ensemble.mean
    for part in log.columns:
        rows = part.to(like).expand(*batch, 1, *part.shape)
        ensemble.note_scales(rows, rows.new_ones(rows.shape[:-1], dtype=torch.bool))
    ensemble.scored.fill_(log.scored)
    ensemble.clock.fill_(log.purchases)
    ensemble.losses.copy_(_HEAD_START * (1 - ensemble.has_intercept))
    # A learner with an intercept has the utility at its origin in its place; the others drop it.
    from_raw = 2 * linalg.identity(like) - ensemble.to_raw()
    from_raw = torch.where(
        ensemble.has_intercept.view(-1, 1, 1) > 0, from_raw, linalg.identity(like)
    )
    weight, information = weight.to(like), information.to(like)
    own = ensemble.to_raw().mT @ information @ ensemble.to_raw()
    pull = linalg.matvec(ensemble.to_raw().mT, information @ weight)
    for _ in range(3):  # the prior's spread and the weights settle on each other
        prior = ensemble.prior()
        mean = torch.where(
            ensemble.has_intercept.unsqueeze(-1) > 0,
            linalg.matvec(from_raw, weight),
            linalg.solve(prior + own, pull),
        )
        mean[..., : ensemble.dim] *= ensemble.scales() > 0
        ensemble.commit(mean, own, prior)
    if log.items is not None:
        ensemble.items.start_from(*log.items, ensemble.item_guess(ensemble.scored), log.purchases)
