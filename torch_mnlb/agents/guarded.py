"""A proof around any policy: it proposes, and a certified set vets each offer."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self, Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._archives import Recipe
from torch_mnlb._constants import TOLERANCE
from torch_mnlb.agents.adaptive import knows
from torch_mnlb.agents.certified_rounds import GuardRound
from torch_mnlb.agents.certified_ucb import CertifiedUCB
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.checking import single_choices
from torch_mnlb.core.compiled import DeclinedError, Round
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.functional.dinkelbach import offered
from torch_mnlb.functional.regret import Box, joint_low
from torch_mnlb.functional.rules import Rules
from torch_mnlb.offers import Answers, Call, Given, Offer, Ragged, Request
from torch_mnlb.offers.feedback import Choice, Ranking, is_basket
from torch_mnlb.offers.indices import checked_items, offered_rows


class Guarded(CertifiedUCB):
    """Plays the proposer's offer unless it may be much worse than the best, and bounds its regret.

    With probability 1 - `delta`, and at all times, `diagnostics()["regret_bound"]` is at least the
    regret of the answered offers. It and each offer's bound are NaN once the data reject
    the assumptions, which docs/certified.md lists.

    Args:
        proposer: the linear agent whose offers are checked.
        norm_bound: a bound on the norm of the true weights.
        slack: an offer is overruled if it may fall short of the best by more than this many times
            the width of its own revenue interval, unless that is `harmless`. At least 1.
        intercept, intercept_bound: as for `CertifiedUCB`. By default there is an intercept if the
            proposer learns one.
    """

    proposer: LinearAgent
    regret_bound: Tensor
    overruled: Tensor

    def __init__(
        self,
        proposer: LinearAgent,
        norm_bound: float,
        *,
        delta: float = 0.05,
        slack: float = 2.0,
        intercept: bool | None = None,
        intercept_bound: float = 10.0,
    ) -> None:
        if not isinstance(proposer, LinearAgent) or isinstance(proposer, Guarded):
            raise TypeError(
                f"proposer must be an unguarded linear agent, got {type(proposer).__name__}"
            )
        if not proposer.outside_option or proposer.slot_effects is not None:
            raise ValueError("the guarantee needs an outside option, and a model with no positions")
        super().__init__(
            proposer.dim,
            proposer.capacity,
            norm_bound,
            delta=delta,
            intercept=proposer.intercept is not None if intercept is None else intercept,
            intercept_bound=intercept_bound,
            **proposer.placement,
        )
        self.slack = checks.positive("slack", slack)
        if slack < 1:
            raise ValueError(f"slack must be at least 1, which optimism itself needs, got {slack}")
        self.proposer, self.takes_scores_and_ids = proposer, proposer.takes_scores_and_ids
        self.supports = proposer.supports & {"unknowns"}  # Only scores may be unknown.
        self._keep(regret_bound=self._zeros(), overruled=self._zeros())

    @property
    def harmless(self) -> Tensor:
        """A round's bound below this is let pass: half the mean so far, so the mean still falls."""
        return self.regret_bound / (2 * max(int(self.rounds), 1))

    def _offer(self, request: Request, generator: torch.Generator | None) -> Offer:
        return self._vetted(request, self.proposer.choose(request, generator))

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        return self._offer(request, generator).items

    @exclusive
    @torch.no_grad()
    def vet(
        self,
        /,
        items: Tensor | Sequence[object],
        features: Ragged,
        rewards: Ragged | None = None,
        mask: Ragged | None = None,
        *,
        rules: Rules | None = None,
        **given: Unpack[Given],
    ) -> Offer:
        """`select`, with your own `items` `[..., K]` as the proposal. Show what it returns."""
        request = self.check_request(features, rewards, mask, rules, **given)
        proposal = checked_items(items, request.features.shape[:-1], self.device)
        return self._vetted(request, request.check_allowed(proposal))

    def _vetted(self, request: Request, proposal: Tensor) -> Offer:
        shown = request.shown
        if not shown.numel():
            nothing = proposal.new_zeros(proposal.shape[:-1], dtype=self.dtype)
            return replace(request.offer(proposal), regret_bound=nothing, overruled=nothing > 0)
        features = torch.where(shown.unsqueeze(-1), request.features, 0).to(self.dtype)
        rewards = shown if request.rewards is None else request.rewards
        box = Box(*self.intervals(features)[1:], rewards.to(self.dtype), shown)
        optimistic = box.optimistic_offer(request.capacity, request.rules)
        top = box.revenue_range(optimistic)[1]
        bound, width = self._bound(box, top, features, proposal)
        allowed = torch.maximum(self.slack * width, self.harmless) + TOLERANCE * top.abs()
        overruled = (bound > allowed) & ~self.estimator.rejected
        if request.repeats_an_id(optimistic):
            optimistic = box.optimistic_offer(request.capacity, request.rules, request.ids)
        items = torch.where(overruled.unsqueeze(-1), optimistic, proposal)
        if overruled.any():
            bound = self._bound(box, top, features, items)[0]
        bound = bound.masked_fill(self.estimator.rejected, math.nan)
        offer = self.proposer._annotated(request.offer(items), request)
        return replace(offer, regret_bound=bound, overruled=overruled)

    def _bound(
        self, box: Box, top: Tensor, features: Tensor, items: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The most regret that `items` can have, and the width of their revenue interval."""
        low, high = box.revenue_range(items)
        rows = self.estimator.terms.design(offered_rows(features, items))
        enclosures = self.estimator.enclosures(rows)
        least = joint_low(*enclosures, offered(box.rewards, items), items >= 0, low).amax(0)
        return torch.minimum(top - least, box.swap_bound(items, least, high)).relu(), high - low

    def _compile(self) -> Round:
        if (proposer := self.proposer._compile()) is None:
            raise DeclinedError
        return GuardRound(self, self.estimator, proposer, self.slack, self.regret_bound)

    def _checked(self, call: Call) -> Request:
        request = self.proposer._checked(call)._replace(capacity=self.capacity)
        # The regret bound reads every candidate, so all are checked.
        checks.row_bound("features", request.features, request.mask)
        return request

    @property
    def similarity(self) -> Tensor | None:
        return self.proposer.similarity

    @exclusive
    def forget_users(self, users: Tensor | Sequence[int] | int) -> None:
        self.proposer.forget_users(users)

    def warm_up_kernels(self) -> None:
        self.proposer.warm_up_kernels()
        super().warm_up_kernels()
        if self.takes_scores_and_ids:
            features = torch.zeros(*self.batch_shape, 2, self.dim, device=self.device)
            self.rebuilt().select(features, ids=torch.arange(2, device=self.device))

    def knows(self, ids: Tensor) -> Tensor:
        return knows(self.proposer, ids)

    def check_answer(self, offer: Offer, choice: Choice) -> Answers:
        answers = self.proposer.check_answer(offer, choice)
        self._check_own_needs(offer)
        return answers

    @exclusive
    def update(self, offer: Offer, choice: Choice = None, *, ranking: Ranking = None) -> None:
        """Teach both. An offer that the guard did not make adds nothing to the bound."""
        if ranking is not None or is_basket(choice):
            choice = single_choices(self, offer, choice, ranking).choice
        if isinstance(offer, Offer):
            self._check_own_needs(offer)
        self.proposer.update(offer, choice)  # The proposer checks the rest of the offer.
        super().update(offer, choice)
        totals = (self.regret_bound, offer.regret_bound), (self.overruled, offer.overruled)
        for total, part in totals:
            if part is not None:
                total.add_(part.to(total).nan_to_num(0, 0, 0).reshape(-1, *self.batch_shape).sum(0))

    def diagnostics(self) -> dict[str, Tensor]:
        return (
            self.proposer.diagnostics()
            | super().diagnostics()
            | {
                "regret_bound": self.regret_bound.masked_fill(self.estimator.rejected, math.nan),
                "overruled_share": self.overruled / self.rounds.clamp_min(1),
            }
        )

    def rebuilt(self, **changes: object) -> Self:
        own = {key: changes.pop(key) for key in self._arguments if key in changes}
        return checks.passed_on(
            type(self), self.proposer.rebuilt(**changes), **self._arguments | own
        )

    def _recipe(self) -> Recipe:
        return super()._recipe() | {"proposer": self.proposer._recipe()}

    def _check_own_needs(self, offer: Offer) -> None:
        if "unknowns" in self.supports and not checks.magnitude(offer.features) < math.inf:
            checks.visible("features", offer.features, (offer.items >= 0).unsqueeze(-1))
        # Only a learner whose set is rejected, and so claims nothing, takes a bound of NaN.
        if (bound := offer.regret_bound) is not None and not checks.magnitude(bound) < math.inf:
            claimed = ~self.estimator.rejected.to(bound.device)
            checks.visible("offer.regret_bound", bound, claimed)
