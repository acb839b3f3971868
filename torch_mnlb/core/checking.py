"""The arguments of `select` and `update`, checked and in the form that the torch path takes."""

from typing import Protocol

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._constants import MAX_MAGNITUDE
from torch_mnlb._linalg import CHUNK_ELEMENTS, deciles
from torch_mnlb.core.agent import Ability, Agent
from torch_mnlb.offers import Offer
from torch_mnlb.offers.answers import Answers, answered_slot
from torch_mnlb.offers.feedback import (
    Choice,
    Ranking,
    SingleChoices,
    check_offer,
    purchases,
    stages,
)
from torch_mnlb.offers.request import Call, Request, no_features, padded


class Signature(Protocol):
    """The attributes of a linear agent that decide which input it takes."""

    batch_shape: tuple[int, ...]
    dim: int
    capacity: int
    device: torch.device
    dtype: torch.dtype
    outside_option: bool
    takes_scores_and_ids: bool
    supports: frozenset[Ability]


def request_for(agent: Signature, call: Call) -> Request:
    features, rewards, mask, rules, scores, ids, user, groups = call
    if not agent.takes_scores_and_ids and call.has_more_than_features:
        name = type(agent).__name__
        raise TypeError(f"{name} takes no scores or ids, user or groups; agents.Adaptive does")
    if features is None and not agent.dim:
        features = no_features(scores, ids, rewards, mask, groups)
    if isinstance(features, list | tuple):
        others = {"rewards": rewards, "scores": scores, "ids": ids, "groups": groups}
        features, mask, rewards, scores, ids, groups = padded(features, mask, **others)
    features = checks.features("features", features, agent.batch_shape, agent.dim)
    # A large catalogue is scored in its own precision, which saves a copy of it.
    large = features.dtype != torch.float64 and features.shape[-2] * agent.dim > CHUNK_ELEMENTS
    features = features.detach().to(agent.device, torch.float32 if large else agent.dtype)
    shape = features.shape[:-1]
    shown, payoffs = checks.mask(mask, shape, agent.device), None
    if rewards is not None:
        payoffs = checks.per_item("rewards", rewards, shape, agent.device)
        payoffs = checks.visible("rewards", payoffs, shown)
    limits = rules, agent.capacity, agent.outside_option
    row_bound = row_bound_for(agent, features, shown)
    request = Request(features, payoffs, shown, *limits, row_bound)
    if scores is not None:
        scores = checks.scores(scores, request.shown, "unknowns" in agent.supports)
    ids = None if ids is None else checks.ids(ids, request.shown)
    user = None if user is None else checks.user(user, request.shown)
    groups = None if groups is None else checks.ids(groups, request.shown, "groups")
    return request._replace(scores=scores, ids=ids, user=user, groups=groups)


def answers_for(agent: Signature, offer: Offer, choice: Choice) -> Answers:
    check_offer(offer)
    checks.features("offer.features", offer.features, agent.batch_shape, agent.dim)
    slot, is_open = answered_slot(offer, choice, agent.outside_option, agent.device)
    features = offer.features.detach().to(agent.device, agent.dtype)
    features = features.masked_fill(~is_open[..., :-1, None], 0)
    row_bound_for(agent, features, None)
    if not agent.takes_scores_and_ids:
        return Answers(features, slot, is_open)
    shown, scores, unusual = is_open[..., :-1], offer.scores, offer.unusual()
    summary = wild = None
    if scores is not None:
        scores = checks.scores(scores, shown, "unknowns" in agent.supports).to(agent.dtype)
        summary = deciles(scores.where(shown, torch.nan))  # An offer may not tell of its request.
        if (whole := offer.score_deciles) is not None:
            summary = whole.to(summary).where(whole.to(summary).abs() <= MAX_MAGNITUDE, summary)
    if offer.wild_rewards is not None:
        wild = checks.visible("offer.wild_rewards", offer.wild_rewards.to(agent.device), shown)
    ids = None if offer.ids is None else checks.ids(offer.ids, shown)
    user = None if offer.user is None else checks.user(offer.user, shown)
    groups = None if offer.groups is None else checks.ids(offer.groups, shown, "groups")
    unusual = None if unusual is None else unusual.to(features)
    notes = summary, wild, offer.sample
    return Answers(features, slot, is_open, scores, ids, unusual, user, groups, *notes)


def check_rewards(agent: Agent) -> None:
    """If nobody can walk away the dearest items are best, so that must not be a mere guess."""
    if agent.metadata.get("forced_choice_is_a_guess"):
        raise ValueError(
            "this agent's log had a choice in every round, so it cannot tell how many would buy "
            "nothing, and would offer the dearest items. Fit it again with the visits that bought "
            "nothing, or with data.outside_option=false if everyone must choose"
        )


def row_bound_for(agent: Signature, features: Tensor, shown: Tensor | None) -> float:
    known = checks.known(features) if "unknowns" in agent.supports else features
    return checks.row_bound("features", known, shown)


def single_choices(
    agent: Agent, offer: Offer, choice: Choice, ranking: Ranking = None
) -> SingleChoices:
    """A basket or a ranking as single choices, if the agent can learn those soundly."""
    if ranking is not None:
        if choice is not None:
            raise TypeError("give a choice or a ranking, and not both")
        if "rankings" not in agent.supports:
            raise ValueError(
                f"{type(agent).__name__} cannot learn a ranking, since its guarantee or its stored "
                "rounds assume one choice a visit; use Adaptive, Thompson, OnlineUCB or FineTuned"
            )
        return stages(offer, ranking, agent.batch_shape, agent.outside_option)
    singles = purchases(offer, checks.tensor("choice", choice), agent.batch_shape)
    if singles.repeats and "baskets" not in agent.supports:
        raise ValueError(
            f"{type(agent).__name__} cannot learn a basket of several items, since its "
            "confidence set assumes one choice a visit; use Adaptive, Thompson or OnlineUCB"
        )
    return singles


def check_revision(agent: Agent) -> None:
    name = type(agent).__name__
    if not agent.outside_option:
        raise ValueError(
            f"this {name} has no outside option, so it has learned no answer as nothing"
        )
    if "revisions" not in agent.supports:
        raise ValueError(
            f"{name} cannot revise an answer, since its guarantee assumes that each is learned "
            "once, as it was; wait for the final answer, or use Adaptive, Thompson or OnlineUCB"
        )
