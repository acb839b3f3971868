"""The default agent: Thompson sampling that needs no tuning."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self, Unpack

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_mnlb import _checks as checks
from torch_mnlb._constants import ID_NOISE, ID_OPTIMISM, TAIL_FREEDOM
from torch_mnlb._host import warn
from torch_mnlb._linalg import matvec, widths
from torch_mnlb._randomness import RandomSource, standard_normal
from torch_mnlb._state import Placement
from torch_mnlb.agents.adaptive.in_kernels import AdaptiveRound
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.compiled import Round
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.estimators.adaptive import Filter, PooledRounds, starting
from torch_mnlb.estimators.adaptive.favourites import favourite_terms
from torch_mnlb.estimators.adaptive.forecast import Prediction, predicted
from torch_mnlb.estimators.adaptive.posterior import Columns
from torch_mnlb.estimators.adaptive.ranges import needs_sample
from torch_mnlb.estimators.adaptive.score_reader import field
from torch_mnlb.estimators.adaptive.wild_rewards import credited, wild
from torch_mnlb.exploration import Intervals
from torch_mnlb.offers import Answers, Call, Given, Offer, Request, offered_rows
from torch_mnlb.offers.feedback import Choice
from torch_mnlb.offers.offer import sample_of

_SINGLE = torch.empty(0, dtype=torch.float32, device="cpu")  # Float32 draws much faster.


class Adaptive(LinearAgent):
    """Learns  utility = a·score + intercept + xᵀw + effects of the id, slot, user and their pair.

    Features may be in any units, and scores in any form. `scores`, `ids`, `user` and `groups` are
    optional, and with `dim=0` the features may be `None`. NaN in a feature or score means unknown,
    and wild values are clipped. The agent sets its own prior, follows jumps of the base rate, and
    forgets once tastes drift. Offers are in slot order, with the item that gains most from a good
    slot first.

    Args:
        dim, capacity: the features d of an item, and the most items K in an offer.
        positions: learn what each slot adds to the utility, and place items accordingly.
        outside_option: false if users always pick something; offers are then filled.
        radius: the share of the posterior's standard deviation that is explored; 0 is greedy.
        max_ids, max_users, max_pairs: the most ids, users and pairs of the two that are remembered.
            Those unanswered the longest go first.
        seed: makes the draws repeatable. By default each load and each fork draws anew.
        slots: with `positions`, how many have an effect, if more are logged than `capacity` fills.

    >>> agent = Adaptive(dim=3, capacity=2)
    >>> offer = agent.select(torch.randn(10, 3), ids=torch.arange(10))
    >>> agent.update(offer, offer.items[0])
    >>> offer.items.shape, int(agent.rounds)
    (torch.Size([2]), 1)
    """

    estimator: Filter
    takes_scores_and_ids = True
    supports = frozenset({"baskets", "fit", "rankings", "revisions", "unknowns"})

    def __init__(
        self,
        dim: int,
        capacity: int,
        *,
        positions: bool = False,
        outside_option: bool = True,
        radius: float = 0.3,
        max_ids: int = 2**20,
        max_users: int = 2**20,
        max_pairs: int = 2**20,
        slots: int | None = None,
        seed: int | None = None,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(dim, capacity, **placement)
        self.random = RandomSource(seed, self.device)
        self.positions = checks.flag("positions", positions)
        self.outside_option = checks.flag("outside_option", outside_option)
        self.radius = checks.positive("radius", radius, or_zero=True)
        slots = capacity if slots is None else checks.integer("slots", slots, capacity)
        ids, users = checks.integer("max_ids", max_ids), checks.integer("max_users", max_users)
        limits = ids, users, checks.integer("max_pairs", max_pairs)
        self.estimator = Filter(dim, slots * positions, limits, outside_option, **self.placement)
        self._met_unknowns = False

    @property
    def score_weight(self) -> Tensor:
        """The weight of a score, or of its logit or logarithm, within a request."""
        return self._score_weights()[0]

    @property
    def slot_effects(self) -> Tensor | None:
        """What each slot adds to a utility, `[*batch_shape, K]`; the first adds 0."""
        return self._slot_effects(self.estimator.belief()[0]) if self.positions else None

    @property
    def similarity(self) -> Tensor:
        """0 if look-alikes compete like any two items, and up to 1 if a second adds nothing."""
        return self.estimator.similarity

    @exclusive
    @torch.no_grad()
    def predict(self, features: Tensor | None, **given: Unpack[Given]) -> Intervals:
        """Utilities `[..., N]` in the first slot, within one posterior standard deviation."""
        belief = self._predicted(self.check_request(features, **given))
        middle, own = belief.offsets + matvec(belief.design, belief.mean), belief.variances
        shared = widths(belief.design, belief.root).square()
        width = (shared + own + belief.personal_variances).sqrt()
        return middle, middle - width, middle + width

    def warm_up_kernels(self) -> None:
        twin, numbers = self.rebuilt(), torch.arange(3, device=self.device)
        # A similarity calls for the nested search.
        twin.estimator.mean[..., self.estimator.terms.similarity] = 0.5
        for dtype in (torch.float64, torch.float32):
            features = torch.zeros(*self.batch_shape, 3, self.dim, dtype=dtype, device=self.device)
            for groups in (None, numbers):
                rewards, scores = 100.0**numbers, numbers - 5.0
                offer = twin.select(
                    features, rewards, scores=scores, ids=numbers, user=0, groups=groups
                )
        twin.update(offer, offer.items[..., 0])

    def diagnostics(self) -> dict[str, Tensor]:
        state, mean = self.estimator, self.estimator.estimate()
        unknown, clipped = state.ranges.unusual.clone().unbind(-1)
        figures = {"intercept": mean[..., state.terms.level]}
        figures["forgetting_share"] = state.rates[..., 0].sign()
        figures |= {"unknown_share": unknown, "clipped_share": clipped}
        if state.mean[..., state.terms.similarity].any():
            figures["similarity"] = self.similarity
        if len(state.pairs):
            figures["repeat_effect"] = self._repeat_effect(mean)
        if state.scored.any():
            figures["score_form"] = field(state.reader.reading, "form")[..., 0].clone()
            figures["score_weight"], figures["score_level_weight"] = self._score_weights()
        return figures

    @exclusive
    def knows(self, ids: Tensor) -> Tensor:
        """Whether it remembers each of `ids`, as a bool tensor of their shape."""
        return self.estimator.items.rows(checks.indices("ids", ids, self.device)) > 0

    @exclusive
    def knows_users(self, users: Tensor) -> Tensor:
        """`knows`, for users."""
        return self.estimator.users.rows(checks.indices("users", users, self.device)) > 0

    @exclusive
    def forget_users(self, users: Tensor | Sequence[int] | int) -> None:
        self.estimator.users.forget(theirs := checks.indices("users", users, self.device))
        self.estimator.pairs.forget_users(theirs)

    @exclusive
    def merge_users(self, into: Mapping[int, int]) -> None:
        """What was learned about each key of `into`, such as a guest, goes over to its value."""
        state, now = self.estimator, int(self.rounds)
        pairs = torch.tensor(sorted(into.items()), dtype=torch.long, device=self.device).view(-1, 2)
        if len(pairs := pairs[state.users.rows(pairs[:, 0]) > 0]):
            sources, targets = pairs.T.contiguous()
            state.users.merge(sources, targets, now)
            state.pairs.merge_users(sources, targets, now)

    @exclusive
    def with_features(self, extra: int) -> Self:
        """A copy with `extra` more features, the last ones, of which nothing is known yet."""
        grown = self.rebuilt(dim=self.dim + checks.integer("extra", extra, 0))
        state = starting.with_features_added(self.estimator, grown.estimator)
        grown.load_state_dict(self.state_dict() | {f"estimator.{k}": v for k, v in state.items()})
        grown.metadata = copy.deepcopy(self.metadata)
        return grown

    # A round in torch.

    def _checked(self, call: Call) -> Request:
        request = super()._checked(call)
        self._warn_of_gaps(request.features, request.scores, request.ids, request.shown)
        return request

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        *shape, candidates, _ = request.features.shape
        if not request.features.shape[:-1].numel():
            return request.best(request.features.sum(-1))
        if request.rewards is not None:
            request = request._replace(rewards=credited(self.estimator.droughts, request.rewards))
        belief, explored = self._predicted(request), self.estimator.terms.explored
        drawn = [TAIL_FREEDOM, explored.size, 0 if request.ids is None else candidates]
        noise = standard_normal(generator, (*shape, sum(drawn)), _SINGLE).to(belief.mean)
        chi, of_terms, of_ids = noise.split(drawn, -1)
        # Student's t: most draws stay close, and a rare bold one retries an unlucky item.
        reach = self.radius * belief.explored * chi.square().mean(-1, keepdim=True).rsqrt()
        step = self.estimator.terms.convert(of_terms, explored)
        theta = belief.mean + reach[..., :1] * matvec(belief.root, step)
        utilities = belief.offsets + matvec(belief.design, theta)
        if request.ids is not None:
            luck = ID_OPTIMISM + ID_NOISE * of_ids
            utilities += reach[..., 1:] * belief.variances.sqrt() * luck
        slots = self._slot_effects(theta)[..., : request.capacity] if self.positions else None
        if request.groups is not None and (similarity := self.similarity).any():
            return request.best_nested(utilities, similarity, slots)
        return request.best_first(utilities) if slots is None else request.best(utilities, slots)

    def _annotated(self, offer: Offer, request: Request) -> Offer:
        """The offer takes along how unusual its request was, for `update` to count."""
        if request.rewards is not None and _may_hold_any(rewards := wild(request.rewards.double())):
            offer = replace(offer, wild_rewards=offered_rows(rewards, offer.items))
        scored = request.scores is not None
        shares = self.estimator.ranges.shares(self._columns(request).values, request.shown, scored)
        wanted = needs_sample(shares[..., 1:], self.dim + scored, not self.rounds)
        if self.dim and request.shown.numel() and _may_hold_any(wanted):
            offer = replace(offer, sample=sample_of(request.features, request.shown & wanted))
        if not _may_hold_any(shares):
            return offer
        return replace(offer, unknown_share=shares[..., 0], clipped_share=shares[..., 1])

    def check_answer(self, offer: Offer, choice: Choice) -> Answers:
        answers, slots = super().check_answer(offer, choice), self.estimator.slots
        if self.positions and answers.is_open[..., slots:-1].any():
            raise ValueError(f"offer fills more than the {slots} slots that have effects")
        self._warn_of_gaps(answers.features, answers.scores, answers.ids, answers.is_open[..., :-1])
        return answers

    def learn(self, answers: Answers) -> None:
        state, shown = self.estimator, answers.is_open[..., :-1]
        if not shown.shape[-1]:
            return
        if answers.score_deciles is not None:
            state.note_scores(answers.score_deciles)
        seen = self._pooled(answers, shown)
        shares = state.ranges.shares(seen.columns, shown, answers.scores is not None)
        if answers.unusual is not None:
            shares = answers.unusual.where(answers.unusual > 0, shares)
        state.ranges.tally(shares.view(-1, *self.batch_shape, 2), state.answers)
        state.learn_pooled(seen, answers.sample, answers.score_deciles)

    def _revise(self, answers: Answers) -> None:
        if (slots := answers.features.shape[-2]) and self.estimator.answers.all():
            bought = answers.is_open[..., :-1] & (
                answers.slot == torch.arange(slots, device=self.device)
            )
            self.estimator.revise_pooled(self._pooled(answers, bought))

    def _pooled(self, answers: Answers, counted: Tensor) -> PooledRounds:
        """The answers as the filter takes them. Ids that are `counted` get rows in its tables."""
        state, shown, now = self.estimator, answers.is_open[..., :-1], int(self.rounds)
        given = answers.features, answers.scores, answers.score_deciles, shown
        columns, level = state.columns(*given, state.reader.reading)
        rows, users, pairs = torch.zeros_like(shown, dtype=torch.long), None, None
        if answers.ids is not None:
            rows = state.items.register(answers.ids, counted, now)
        if answers.user is not None:
            user = answers.user.unsqueeze(-1)
            users = state.users.register(user, user != -1, now).expand(shown.shape)
            if answers.ids is not None:
                pairs = state.pairs.register_pairs(user, answers.ids, counted, now)
        chosen = one_hot(answers.slot.squeeze(-1), shown.shape[-1] + 1).to(self.dtype)
        level = None if level is None else level.expand(shown.shape)
        others = users, answers.groups, pairs, level, answers.wild_rewards
        return PooledRounds(columns, rows, answers.is_open, chosen, *others)

    def _compile(self) -> Round:
        return AdaptiveRound(self, self.estimator, self.radius, self._met_unknowns)

    # What fitting and evaluating ask.

    def start_from(
        self,
        weight: Tensor,
        information: Tensor,
        rounds: int,
        log: starting.LogSummary | None = None,
    ) -> None:
        """`weight` is laid out by `estimator.terms`, and `log` gives the units."""
        if log is None:
            raise ValueError("Adaptive needs the fitted log too, for its units; use data.fit")
        starting.start_from(self.estimator, weight, information, rounds, log)
        self.rounds.fill_(rounds)

    def _columns(self, request: Request) -> Columns:
        given = request.features, request.scores, request.score_deciles, request.shown
        return self.estimator.columns(*given)

    def _predicted(self, request: Request) -> Prediction:
        return predicted(self.estimator, self._columns(request), request.ids, request.user)

    def _repeat_effect(self, mean: Tensor) -> Tensor:
        """What one unexpected purchase adds to the item's utility for that user."""
        design = favourite_terms(mean.new_tensor([1.0, 0.0]))[1]
        return mean[..., self.estimator.terms.favourite] @ design

    def _score_weights(self) -> tuple[Tensor, Tensor]:
        """Of differences within a request, and of its level."""
        state, mean = self.estimator, self.estimator.belief()[0]
        gain, within = field(state.reader.reading, "gain")[..., 0], 1 + mean[..., state.terms.score]
        return gain * within, gain * (within + mean[..., state.terms.score_level])

    def _slot_effects(self, theta: Tensor) -> Tensor:
        return pad(theta[..., self.estimator.terms.slots], (1, 0))

    def _warn_of_gaps(
        self, features: Tensor, scores: Tensor | None, ids: Tensor | None, shown: Tensor
    ) -> None:
        unknown = features.isnan().any(-1) | (False if scores is None else scores.isnan())
        was_scored, has_unknowns = checks.read(self.estimator.scored.any(), (unknown & shown).any())
        if scores is None and was_scored:
            warn("this agent learned with scores, and got none; every score counts as the mean")
        if ids is None and len(self.estimator.items):
            warn("this agent learned with ids, and got none; no item gets its own effect")
        if has_unknowns and not self._met_unknowns:
            warn("NaN in a feature or score counts as unknown; diagnostics() gives the share")
            self._met_unknowns = True


def _may_hold_any(values: Tensor) -> bool:
    """To carry zeros costs a GPU less than to be asked whether they are."""
    return not values.is_cpu or bool(values.any())


def knows(agent: LinearAgent, ids: Tensor) -> Tensor:
    """`Adaptive.knows` for any linear agent. The others know no id."""
    if isinstance(agent, Adaptive):
        return agent.knows(ids)
    return torch.zeros_like(torch.as_tensor(ids), dtype=torch.bool)
