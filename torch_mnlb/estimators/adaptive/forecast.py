"""What a `Posterior` expects of a request's candidates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb._constants import ID_BOLDNESS, LARGEST_PENALTY
from torch_mnlb.estimators.adaptive.favourites import pair_keys
from torch_mnlb.estimators.adaptive.posterior import Columns, Posterior


class Prediction(NamedTuple):
    """Utilities are `offsets + design·θ`, and each id adds an error with one of the `variances`."""

    design: Tensor  # [..., N, P]
    offsets: Tensor  # [..., N]
    variances: Tensor  # [..., N]
    mean: Tensor  # [*batch_shape, P]
    root: Tensor  # [*batch_shape, P, P]
    effects: Tensor  # [..., N], the ids' share of the offsets
    personal: Tensor  # [..., N], the user's share
    personal_variances: Tensor
    explored: Tensor  # [*batch_shape, 2]: how much of θ's and of an id's error is explored
    taste_errors: Tensor  # [..., N, d+1], times one normal vector for each user


def predicted(
    state: Posterior,
    given: Columns,
    ids: Tensor | None,
    user: Tensor | None,
    slot: Tensor | None = None,
) -> Prediction:
    """For a request's candidates, each in its `slot`, or else in the first."""
    columns, scored = given.values, given.level is not None
    terms, measured, (mean, root) = state.terms, state.ranges.terms, state.belief()
    fresh = state.answers == 0
    guesses = state.first_guesses(torch.full_like(fresh, scored))[..., :2]
    priors = torch.where(fresh.unsqueeze(-1), guesses, state.variances)
    usual, excess = state.ranges.deviations(columns)
    # Scores that first come after the base rate was learned must not count it a second time.
    late, scores = (~fresh & ~state.scored).unsqueeze(-1), columns[..., measured.score]
    usual[..., measured.score] -= late * scores.nanmean(-1, keepdim=True).nan_to_num(0)
    usual[..., measured.score].masked_fill_(scores.isnan(), 0)
    taste, variance = columns.new_zeros(2, *columns.shape[:-2], 1, terms.personal.size)
    if user is not None:  # An anonymous visitor, like a new one, has the blank row.
        taste, variance = state.taste_of(state.users.rows(user).unsqueeze(-1))
    own = terms.personal.design(usual[..., measured.features])
    personal = (own * taste).sum(-1), (own**2 * variance).sum(-1)
    # On a GPU, asking whether every feature has a unit would take longer than giving it one.
    if not (columns.is_cpu and state.ranges.spread[..., measured.features].all()):
        units = _first_units(state, columns[..., measured.features], priors[..., :1])
        usual[..., measured.features] *= units.unsqueeze(-2)
    # An extreme value may be true, so what it holds against an item counts, up to a point.
    weights = measured.convert(mean, terms) + measured.vector(mean, score=1)
    weights = weights.unsqueeze(-2) + measured.convert(taste, terms.personal)
    penalty = (excess * weights).clamp_max(0).sum(-1).clamp_min(-LARGEST_PENALTY)
    effects = variances = torch.zeros_like(penalty)
    if ids is not None:
        effects, variances, _ = state.effects(state.items.rows(ids), priors[..., 1:])
    offsets = usual[..., measured.score] + penalty + effects + personal[0]
    design, pairs = state.design(usual, slot), None
    if ids is not None and user is not None:
        pairs = state.pairs.rows(pair_keys(user.unsqueeze(-1), ids))
    liking = state.add_request_terms(design, given.level, pairs)
    shared = design, offsets + liking, variances, mean, root
    return Prediction(
        *shared,
        effects,
        personal[0] + liking,
        personal[1],
        _explored(state, priors),
        own * variance.sqrt(),
    )


def _explored(state: Posterior, priors: Tensor) -> Tensor:
    """For θ, the share of its error that as many purchases again could remove for good.

    Exploring beyond that is wasted. An id is only learned by offering it, so its share goes on
    growing with the logarithm of the purchases for each id, as a confidence bound does.
    """
    purchases = state.clock.unsqueeze(-1) + 1
    signal = priors * purchases / priors.new_tensor([max(state.dim, 1), max(len(state.items), 1)])
    of_terms, of_ids = signal.unbind(-1)
    remembered = (state.memory + 1) / (state.clock + 1)
    shares = remembered * of_terms / (1 + of_terms), ID_BOLDNESS * of_ids.log1p()
    return torch.stack(shares, -1).sqrt()


def _first_units(state: Posterior, features: Tensor, prior: Tensor) -> Tensor:
    """Factors for the features that have never varied, and so have no unit yet.

    This request gives them one, as `Ranges.units` would, so that a new feature gets explored.
    """
    given = features - state.ranges.centre[..., None, state.terms.features]
    mean, square, size = (part.nanmean(-2).nan_to_num(0) for part in (given, given**2, given.abs()))
    varies = given.nan_to_num(-math.inf).amax(-2) > given.nan_to_num(math.inf).amin(-2)
    power = torch.where(state.odds.unsqueeze(-1) > 0, square, varies * (square - mean**2).relu())
    units = torch.maximum((power > 0).sum(-1, keepdim=True) * power, (square / size).square())
    has_unit = state.ranges.spread[..., state.terms.features] > 0
    return torch.where(has_unit, 1, (prior / units).sqrt().nan_to_num(0, 0))
