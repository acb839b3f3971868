"""Agents over fixed features: an estimator that learns, and an exploration rule that offers."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._host import refuse_tracing
from torch_mnlb._linalg import CHUNK_ELEMENTS
from torch_mnlb._randomness import RandomSource, random_source, seeded_generator
from torch_mnlb._state import Placement
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.checking import (
    answers_for,
    check_revision,
    check_rewards,
    request_for,
    row_bound_for,
    single_choices,
)
from torch_mnlb.core.compiled import Compilable, DeclinedError, round_of
from torch_mnlb.estimators.base import Estimator
from torch_mnlb.exploration import Belief, Intervals, Optimism
from torch_mnlb.functional import Rules, best_assortment
from torch_mnlb.model.rounds import RoundColumns, Rounds
from torch_mnlb.offers import Answers, Call, Given, Offer, Ragged, Request, offered_rows
from torch_mnlb.offers.feedback import Choice, Ranking, first_and_others, is_basket

_PROPENSITY_DRAWS = 15


class Options(Placement, total=False):
    """The keywords that all linear agents take."""

    forgetting: float


class LinearAgent(Compilable):
    """`select` checks a request and calls `choose`; `update` checks an answer and calls `learn`.

    A new agent sets `estimator`, and then either sets `exploration` or defines `intervals`. For
    anything else it overrides `choose` or `learn`.

    Args:
        dim, capacity: the features d of an item, and the most items K in an offer.
        norm_bound: a bound on the norm of the true weights.
        forgetting: the factor that past evidence is multiplied by with each answer.
        seed: for an agent that draws at random.
        placement: `batch_shape` independent learners, with their state on `device` in `dtype`.
    """

    estimator: Estimator
    exploration: Optimism | None = None

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float | None = None,
        *,
        forgetting: float = 1.0,
        seed: int | None = None,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(**placement)
        self.dim = checks.integer("dim", dim, 0 if self.takes_scores_and_ids else 1)
        self.capacity = checks.integer("capacity", capacity)
        self.norm_bound = checks.optional("norm_bound", norm_bound, None)
        self.forgetting = checks.positive("forgetting", forgetting, at_most=1)
        if self.forgetting < 1 and "forgetting" not in self.supports:
            raise ValueError(
                f"forgetting={forgetting} would void the guarantee of {type(self).__name__}; use "
                "OnlineUCB, Thompson, Greedy, or OFUMNLPlusPlus with practical constants"
            )
        self.random = None if seed is None else RandomSource(seed, self.device)
        self._keep(rounds=self._counter())

    @property
    def weight(self) -> Tensor:
        """The present estimate, `[*batch_shape, d]`."""
        return self.estimator.estimate()[..., : self.dim]

    @property
    def intercept(self) -> Tensor | None:
        """The utility `[*batch_shape]` of an item whose features are zero, where it is learned."""
        terms = self.estimator.terms
        return self.estimator.estimate()[..., terms.level] if "level" in terms else None

    def select(
        self,
        features: Ragged | None,
        rewards: Ragged | None = None,
        mask: Ragged | None = None,
        *,
        rules: Rules | None = None,
        scores: Ragged | None = None,
        ids: Ragged | None = None,
        user: Tensor | Sequence[int] | int | None = None,
        groups: Ragged | None = None,
        propensities: bool | int = False,
    ) -> Offer:
        """An `Offer` of up to `capacity` of the candidates. Nothing that was learned changes.

        Args:
            rules: business rules that every offer obeys.
            features: `[*requests, *batch_shape, N, d]`, or a list of requests whose N differ.
            rewards: `[..., N]`; `None` makes them all 1.
            mask: `[..., N]` bool, true for the available items.
            scores, ids: `[..., N]`, for `Adaptive`: an existing model's logits, and int64 item ids.
            user: `[...]`, for `Adaptive`: who is asking; -1 is an anonymous visitor.
            groups: `[..., N]`, for `Adaptive`: equal for look-alikes; -1 is an item on its own.
            propensities: also fill in `offer.propensities`, for logging. A randomised agent counts
                how often each item is in the offer and in 15 further draws, or in this many.
        """
        if rewards is not None and not self.outside_option:
            check_rewards(self)
        call = Call(features, rewards, mask, rules, scores, ids, user, groups)
        return self._select(call, propensities)

    @exclusive
    def update(self, offer: Offer, choice: Choice = None, *, ranking: Ranking = None) -> None:
        if ranking is not None or is_basket(choice):
            singles = single_choices(self, offer, choice, ranking)
            self.update(singles.offer, singles.choice)
            self.rounds.sub_(singles.repeats)
        elif (compiled := round_of(self)) is None or not compiled.update(offer, choice):
            with torch.inference_mode():
                answers = self.check_answer(offer, choice)
                if answers.slot.numel():
                    self.learn(answers)
                    self.rounds.add_(answers.count(self.batch_shape))

    @exclusive
    def revise(self, offer: Offer, choice: Choice) -> None:
        check_revision(self)
        first, others = first_and_others(offer, choice)
        with torch.inference_mode():
            if (answers := self.check_answer(offer, first)).slot.numel():
                self._revise(answers)
        if others is not None:  # The further items of a basket are further choices.
            rounds = self.rounds.clone()
            self.update(*others)
            self.rounds.copy_(rounds)

    @exclusive
    @torch.no_grad()
    def predict(self, features: Tensor, **given: Unpack[Given]) -> Intervals:
        """The mean, lower and upper utilities `[..., N]` of candidates as `select` takes them."""
        return self.intervals(self._designed(self.check_request(features, **given)).features)

    @exclusive
    @torch.no_grad()
    def offer_probabilities(
        self,
        features: Ragged | None,
        rewards: Ragged | None = None,
        mask: Ragged | None = None,
        *,
        rules: Rules | None = None,
        samples: int = 1000,
        **given: Unpack[Given],
    ) -> Tensor:
        """Each item's probability `[..., N]` of being offered, for the arguments of `select`.

        Randomised agents estimate it from `samples` draws, which leave their generator alone.
        Its standard error is at most 0.5/√samples, and a rare item may come out as 0. For a log,
        call it before the next `update`.
        """
        checks.integer("samples", samples)
        return self._chances(self.check_request(features, rewards, mask, rules, **given), samples)

    def warm_up_kernels(self) -> None:
        twin = self.rebuilt()
        features = torch.zeros(*self.batch_shape, 2, self.dim, device=self.device)
        for _ in range(2):  # Some agents leave their first answer to torch.
            offer = twin.select(features, features.new_ones(2))
            twin.update(offer, offer.items[..., 0])
        best_assortment(features.new_ones(2), features.new_ones(2), 1)

    def diagnostics(self) -> dict[str, Tensor]:
        if self.exploration is None:
            return {}
        return {"confidence_radius": self._zeros() + self.exploration.radius_after(self.rounds)}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments.items())

    # What a new agent may define. All of these get checked input.

    def design(self, given: Request | Answers) -> Tensor:
        """What the estimator sees `[..., N, its dim]`, where that is more than the features.

        An agent that sets `takes_scores_and_ids` builds it from `given.scores`, `ids` and `user`.
        """
        return given.features

    def belief(self) -> Belief:
        """What the exploration rule explores around."""
        return Belief(self.estimator.weight, self.estimator.root, self.rounds)

    def intervals(self, features: Tensor) -> Intervals:
        """The mean, lower and upper utilities `[..., N]` of features `[..., N, d]`."""
        if self.exploration is None:
            raise NotImplementedError("set self.exploration, or define intervals(features)")
        return self.exploration.intervals(self.belief(), self.estimator.terms.design(features))

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        """The items `[..., K]` to offer. With no exploration rule, the best for `utilities`."""
        request = self._designed(request)
        if self.exploration is None:
            return request.best(self.utilities(request, generator))
        request = request._replace(features=self.estimator.terms.design(request.features))
        return self.exploration.choose(self.belief(), request, generator)

    def utilities(self, request: Request, generator: torch.Generator | None) -> Tensor:
        """What an agent with no exploration rule optimises its offer for."""
        return self.intervals(request.features)[2]

    def learn(self, answers: Answers) -> None:
        self.estimator.learn(self._rounds_of(answers))

    # What fitting, replicas and `NeuralLinear` ask of an agent.

    def check_request(
        self,
        features: Ragged | None,
        rewards: Ragged | None = None,
        mask: Ragged | None = None,
        rules: Rules | None = None,
        **given: Unpack[Given],
    ) -> Request:
        """The arguments of `select` as `choose` gets them. It raises what `select` would."""
        return self._checked(Call(features, rewards, mask, rules, **given))

    def check_answer(self, offer: Offer, choice: Choice) -> Answers:
        return answers_for(self, offer, choice)

    @property
    def learns_logs_at_once(self) -> bool:
        """Whether `learn_log` solves for a whole log, so that the order of rounds is free."""
        return self.estimator.absorbs

    @exclusive
    def learn_log(self, log: Iterable[tuple[Offer, Tensor]]) -> None:
        """Learn many offers and their choices: exactly where the agent can, and else in order."""
        if not self.learns_logs_at_once:
            for offer, choice in log:
                self.update(offer, choice)
            return
        data, count = [], 0
        for offer, choice in log:
            answers = self.check_answer(offer, choice)
            data.append(self._rounds_of(answers).columns(self.batch_shape))
            count += answers.count(self.batch_shape)
        self._absorb(data)
        self.rounds.add_(count)

    def start_from(self, weight: Tensor, information: Tensor, rounds: int) -> None:
        """Take over the estimate of a fit, and the Hessian of the loss that it minimised."""
        self.estimator.start_from(weight, information)
        self.rounds.fill_(rounds)

    def _checked(self, call: Call) -> Request:
        return request_for(self, call)

    @exclusive
    def _select(self, call: Call, propensities: bool | int) -> Offer:
        refuse_tracing()
        if not isinstance(propensities, bool):
            checks.integer("propensities", propensities)
        compiled = round_of(self)
        if compiled is None or (offer := compiled.select(call)) is None:
            random = random_source(self)
            with torch.no_grad():
                offer = self._offer(self._checked(call), None if random is None else random.peek())
            if random is not None:
                random.draws.add_(1)
        if not propensities:
            return offer
        draws = _PROPENSITY_DRAWS if propensities is True else int(propensities)
        chances = self._propensities(offer.items, call, draws)
        return Offer.unchecked(vars(offer) | {"propensities": chances})

    def _offer(self, request: Request, generator: torch.Generator | None) -> Offer:
        return self._annotated(request.offer(self.choose(request, generator)), request)

    def _annotated(self, offer: Offer, request: Request) -> Offer:
        """The offer, with whatever `update` will want to know about its request."""
        return offer

    def _propensities(self, items: Tensor, call: Call, draws: int) -> Tensor:
        """The offer itself counts as a draw, so that no item of it comes out as zero."""
        if (random := random_source(self)) is None:
            return (items >= 0).to(self.dtype)
        if (compiled := round_of(self)) is not None:
            with suppress(DeclinedError):
                return compiled.propensities(items, call, draws)
        with torch.no_grad():
            counts = self._times_offered(self._checked(call), random.peek("aside"), draws)
        return offered_rows(counts + 1, items) / (draws + 1)

    def _chances(self, request: Request, samples: int) -> Tensor:
        if (random := random_source(self)) is None:
            return self._times_offered(request, None, 1)
        generator = seeded_generator(int(random.seed), "log")
        return self._times_offered(request, generator, samples) / samples

    def _times_offered(
        self, request: Request, generator: torch.Generator | None, draws: int
    ) -> Tensor:
        *shape, candidates = request.features.shape[:-1]
        counts = torch.zeros(*shape, candidates + 1, dtype=self.dtype, device=self.device)
        at_once = 16 * CHUNK_ELEMENTS // (request.features.numel() + 1) + 1
        for start in range(0, draws, at_once):
            items = self.choose(request.repeated(min(at_once, draws - start)), generator)
            places = items.movedim(0, -1).flatten(-2) + 1
            counts.scatter_add_(-1, places, torch.ones_like(places, dtype=self.dtype))
        return counts[..., 1:]

    def _designed(self, request: Request) -> Request:
        if (design := self.design(request)) is request.features:
            return request
        bound = row_bound_for(self, design, request.mask)
        return request._replace(features=design, row_bound=bound)

    def _rounds_of(self, answers: Answers) -> Rounds:
        if (design := self.design(answers)) is not answers.features:
            answers = answers._replace(features=design * answers.is_open[..., :-1, None])
        return answers.rounds(self.estimator.intercept)

    def _revise(self, answers: Answers) -> None:
        self.estimator.revise(self._rounds_of(answers))

    def _absorb(self, data: list[RoundColumns]) -> None:
        self.estimator.absorb(data)
