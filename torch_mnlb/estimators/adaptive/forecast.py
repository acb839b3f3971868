"""What a `Filter` expects of a request's candidates, each in the first slot."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb._constants import LARGEST_PENALTY
from torch_mnlb.estimators.adaptive.filter import Filter


class Expected(NamedTuple):
    """Utilities are `offsets + design·θ`, and each id adds an error with one of the `variances`."""

    design: Tensor  # [..., N, P]
    offsets: Tensor  # [..., N]
    variances: Tensor  # [..., N]
    mean: Tensor  # [*batch_shape, P]
    root: Tensor  # [*batch_shape, P, P]
    effects: Tensor  # [..., N], the ids' share of the offsets
    personal: Tensor  # [..., N], the user's share
    personal_variances: Tensor
    explored: Tensor  # [*batch_shape, 2]: how much of θ's and of an id's doubt is worth exploring


def columns_of(state: Filter, features: Tensor, scores: Tensor | None, shown: Tensor) -> Tensor:
    """Features and score side by side, with NaN for what is unknown or not shown."""
    scores = torch.full_like(shown, math.nan, dtype=state.dtype) if scores is None else scores
    columns = torch.cat([features.to(state.dtype), scores.to(state.dtype).unsqueeze(-1)], -1)
    return columns.masked_fill_(~shown.unsqueeze(-1), math.nan)


def expected(
    state: Filter, columns: Tensor, ids: Tensor | None, user: Tensor | None, scored: bool
) -> Expected:
    dim, (mean, root), fresh = state.dim, state.belief(), state.answers == 0
    guesses = state.first_guesses(torch.full_like(fresh, scored))[..., :2]
    priors = torch.where(fresh.unsqueeze(-1), guesses, state.variances)
    usual, excess = state.ranges.deviations(columns)
    # Scores that first come after the base rate was learned must not count it a second time.
    late = (~fresh & ~state.scored).unsqueeze(-1)
    usual[..., dim] -= late * columns[..., dim].nanmean(-1, keepdim=True).nan_to_num(0)
    usual[..., dim].masked_fill_(columns[..., dim].isnan(), 0)
    taste, doubt = columns.new_zeros(2, *columns.shape[:-2], 1, dim + 1)
    if user is not None:  # an anonymous visitor, like a new one, has the blank row
        taste, doubt = state.taste_of(state.users.rows(user).unsqueeze(-1))
    own = pad(usual[..., :dim], (0, 1), value=1)
    personal = (own * taste).sum(-1), (own**2 * doubt).sum(-1)
    if not (state.on_cpu and state.ranges.spread[..., :dim].all()):  # a GPU would have to wait
        usual[..., :dim] *= _first_units(state, columns[..., :dim], priors[..., :1]).unsqueeze(-2)
    design = pad(pad(usual, (0, state.size - dim - 2)), (0, 1), value=1)
    # An extreme value may be true, so what it holds against an item counts, up to a point.
    weights = torch.cat([mean[..., :dim], 1 + mean[..., dim : dim + 1]], -1).unsqueeze(-2)
    weights = weights + pad(taste[..., :dim], (0, 1))
    penalty = (excess * weights).clamp_max(0).sum(-1).clamp_min(-LARGEST_PENALTY)
    effects = variances = torch.zeros_like(penalty)
    if ids is not None:
        effects, variances, _ = state.effects(state.items.rows(ids), priors[..., 1:])
    offsets = usual[..., dim] + penalty + effects + personal[0]
    return Expected(
        design, offsets, variances, mean, root, effects, *personal, _explored(state, priors)
    )


def _explored(state: Filter, priors: Tensor) -> Tensor:
    """What as many purchases again could clear up, and would then be remembered.

    Early on that is little, and so it is for an id among many that seldom sell.
    """
    purchases = state.clock.unsqueeze(-1) + 1
    signal = priors * purchases / priors.new_tensor([max(state.dim, 1), max(len(state.items), 1)])
    remembered = pad((state.memory.unsqueeze(-1) + 1) / purchases, (0, 1), value=1)
    return (remembered * signal / (1 + signal)).sqrt()


def _first_units(state: Filter, features: Tensor, prior: Tensor) -> Tensor:
    """A feature that has never varied has a weight of variance 1, and no unit yet.

    This request gives it one, as `Ranges.units` would, which is how a newcomer gets explored.
    """
    given = features - state.ranges.centre[..., None, :-1]
    mean, square, size = (part.nanmean(-2).nan_to_num(0) for part in (given, given**2, given.abs()))
    varies = given.nan_to_num(-math.inf).amax(-2) > given.nan_to_num(math.inf).amin(-2)
    power = torch.where(state.odds.unsqueeze(-1) > 0, square, varies * (square - mean**2).relu())
    units = torch.maximum((power > 0).sum(-1, keepdim=True) * power, (square / size).square())
    return torch.where(
        state.ranges.spread[..., :-1] > 0, 1, (prior / units).sqrt().nan_to_num(0, 0)
    )
