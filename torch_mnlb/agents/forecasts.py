"""What a linear agent's model says about candidates, for those who explain or judge its offers."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb._linalg import matvec
from torch_mnlb.agents.adaptive import Adaptive
from torch_mnlb.agents.guarded import Guarded
from torch_mnlb.core.checking import request_for
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.estimators.adaptive.forecast import predicted
from torch_mnlb.model.likelihood import item_probabilities
from torch_mnlb.model.nested import nests
from torch_mnlb.model.terms import Terms
from torch_mnlb.offers import Call, Given, Offer, given_in


class Forecast(NamedTuple):
    """The candidates' utilities are `offsets + design·θ`, and each id adds an error of its own."""

    design: Tensor  # [..., N, P]
    offsets: Tensor  # [..., N]
    variances: Tensor  # [..., N], of those errors
    mean: Tensor  # [*batch_shape, P], of θ
    root: Tensor  # [*batch_shape, P, P], of θ's covariance
    terms: Terms
    extras: Mapping[str, Tensor]  # By name, what else than features tells the items apart.
    taste_errors: Tensor | None = None  # [..., N, d+1], times one normal vector for each user

    @property
    def utilities(self) -> Tensor:
        return self.offsets + matvec(self.design, self.mean)


def forecast(
    agent: LinearAgent,
    features: Tensor,
    given: Given,
    slots: Tensor | None = None,
    deciles: Tensor | None = None,
) -> Forecast:
    """For items in these `slots` `[..., N]`, or else each in the first.

    Where they are only some of a request's candidates, `deciles` are those of all its scores.
    """
    if isinstance(agent, Guarded) and given:  # The guard's own model knows features only.
        agent = agent.proposer
    if isinstance(agent, Adaptive):
        return _of_adaptive(agent, features, given, slots, deciles)
    estimator, features = agent.estimator, features.to(agent.weight)
    if type(agent).design is not LinearAgent.design:
        features = agent.design(agent.check_request(features, **given))
    design = estimator.terms.design(features)
    belief = estimator.estimate(), estimator.covariance_root()
    zeros = design.new_zeros(design.shape[:-1])
    return Forecast(design, zeros, zeros, *belief, estimator.terms, {})


@torch.no_grad()
def purchase_chances(agent: LinearAgent, offer: Offer) -> Tensor:
    """The chance `[...]` that each offer sells anything."""
    shown, given = offer.items >= 0, given_in(vars(offer))
    slots = (
        torch.arange(shown.shape[-1]).expand_as(shown) if agent.slot_effects is not None else None
    )
    utilities = forecast(agent, offer.features, given, slots, offer.score_deciles).utilities
    if offer.groups is not None and agent.similarity is not None:
        utilities = nests(utilities, offer.groups, agent.similarity, shown).utilities
    return item_probabilities(utilities, shown, agent.outside_option).sum(-1)


def _of_adaptive(
    agent: Adaptive, features: Tensor, given: Given, slots: Tensor | None, deciles: Tensor | None
) -> Forecast:
    request, state = request_for(agent, Call(features, **given)), agent.estimator
    deciles = request.score_deciles if deciles is None else deciles.to(agent.device)
    columns = state.columns(request.features, request.scores, deciles, request.shown)
    slots = None if slots is None else slots.to(agent.device)
    found = predicted(state, columns, request.ids, request.user, slots)
    extras = {}
    if request.scores is not None:
        trust = 1 + found.mean[..., state.terms.score, None]
        extras["score"] = found.design[..., state.terms.score] * trust
    if request.ids is not None:
        extras["item effect"] = found.effects
    if request.user is not None:
        own = state.terms.favourite
        extras["own taste"] = found.personal + matvec(found.design[..., own], found.mean[..., own])
    return Forecast(*found[:5], state.terms, extras, found.taste_errors)
