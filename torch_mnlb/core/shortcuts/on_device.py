"""An ordinary round of an RS-OMD agent on a GPU, with one wait for the device in each call.

The reference asks the device at every check and every pass of a search. These take a fixed number
of passes, ask once whether all went well, and decline if it did not.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks
from torch_mnlb.core.shortcuts.base import insist
from torch_mnlb.functional import linalg
from torch_mnlb.functional.assortment import ORDINARY_REWARD, ORDINARY_UTILITIES, climb
from torch_mnlb.functional.choice import open_options
from torch_mnlb.functional.likelihood import derivatives
from torch_mnlb.offers.answers import Answers, matching_slot
from torch_mnlb.offers.indices import offered_rows
from torch_mnlb.offers.offer import Offer

_SEARCH_PASSES, _PROJECTION_PASSES = 6, 5


def select(agent: Any, features: Any, rewards: Any, mask: Any, random: Any, limit: Any) -> Offer:
    """Features with a norm of `limit` or more are declined."""
    insist(
        isinstance(features, Tensor) and features.dim() > 1 and features.shape[-2] >= agent.capacity
    )
    checks.features("features", features, agent.batch_shape, agent.dim)
    insist(features.numel() and features.shape[-2] * agent.dim <= linalg.CHUNK_ELEMENTS)
    features = features.detach().to(agent.device, agent.dtype)
    shape, generator = features.shape[:-1], None if random is None else random.peek()
    mask = checks.mask(mask, shape, agent.device)
    payoffs = (
        features.new_ones(shape)
        if rewards is None
        else checks.per_item("rewards", rewards, shape, agent.device)
    )
    utilities = agent.exploration.utilities(
        agent.belief(), agent.estimator.extended(features), generator
    )
    figures = torch.stack(
        [utilities.double(), payoffs.detach().double(), linalg.norm(features).double()]
    )
    utilities, payoffs, norms = figures if mask is None else torch.where(mask, figures, 0)
    appeal = utilities.exp()
    worth, level = appeal * payoffs, appeal.new_zeros(*shape[:-1], 1)
    for _ in range(_SEARCH_PASSES):
        items, rising, level = climb(appeal, worth, level, agent.capacity, appeal.max())
    low, high = ORDINARY_UTILITIES
    insist(
        (
            (low < utilities)
            & (utilities < high)
            & (payoffs.abs() < ORDINARY_REWARD)
            & (norms < limit)
            & ~rising
        ).all()
    )
    if random is not None:
        random.advance()
    return Offer(items, offered_rows(features, items))


def update(agent: Any, offer: Any, choice: Any, limit: Any) -> None:
    insist(isinstance(offer, Offer) and offer.items.numel())
    checks.features("offer.features", offer.features, agent.batch_shape, agent.dim)
    estimator, items = agent.estimator, offer.items.to(agent.device)
    is_open = open_options(items >= 0, agent.outside_option)
    found, slot = matching_slot(
        items, checks.choice(choice, items.shape[:-1], agent.device), is_open
    )
    features = (
        offer.features.detach()
        .to(agent.device, agent.dtype)
        .masked_fill(~is_open[..., :-1, None], 0)
    )
    answers = Answers(features, slot, is_open)
    count, size = answers.count(agent.batch_shape), estimator.size
    insist(count <= estimator.pool)
    flat, fine = answers.rounds(estimator.intercept).flat(), [found, linalg.norm(features) < limit]
    weight, hessian = estimator.weight.view(-1, 1, size), estimator.hessian.view(-1, size, size)
    if estimator.forgetting < 1:
        hessian = torch.lerp(estimator.ridge.diag(), hessian, estimator.forgetting**count)
    gradient, metric = derivatives(flat, weight, hessian, estimator.step_size)
    root = _inverse_root(metric, fine)
    weight = weight - estimator.step_size * gradient @ root @ root.mT
    if estimator.norm_bound is not None:
        weight = _onto_ball(weight, metric, estimator.norm_bound, agent.dim, fine)
    hessian = derivatives(flat, weight, hessian)[1]
    root = _inverse_root(hessian, fine)
    insist(torch.cat([part.flatten() for part in fine]).all())
    for buffer, value in (
        (estimator.weight, weight),
        (estimator.hessian, hessian),
        (estimator.root, root),
    ):
        buffer.copy_(value.reshape(buffer.shape))
    agent.rounds.add_(count)


def _inverse_root(matrix: Tensor, fine: list[Tensor]) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    fine.append(failed == 0)
    return torch.linalg.solve_triangular(factor.mT, linalg.identity(matrix), upper=True)


def _onto_ball(
    point: Tensor, metric: Tensor, radius: float, dim: int, fine: list[Tensor]
) -> Tensor:
    """Newton on the secular equation, for rows `[L, 1, size]` whose first `dim` count."""
    bounded = pad(point.new_ones(dim), (0, point.shape[-1] - dim))
    shift, target = torch.zeros_like(point[..., :1]), point @ metric
    for _ in range(_PROJECTION_PASSES):
        root = _inverse_root(metric + shift * bounded.diag(), fine)
        nearest = target @ root @ root.mT
        total = (nearest * bounded).square().sum(-1, keepdim=True)
        excess = (total.sqrt() / radius - 1).relu()
        shift = shift + (
            excess * total / ((nearest * bounded) @ root).square().sum(-1, True)
        ).nan_to_num(0)
    fine.append(excess < torch.finfo(point.dtype).eps ** 0.7)
    return torch.where(shift > 0, nearest, point)
