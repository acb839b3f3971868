"""Agents over fixed features: an estimator that learns, and an exploration rule that offers."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._state import Placement, RandomSource, adopt_released_names, seeded_generator
from torch_mnlb.core.agent import Agent, exclusive
from torch_mnlb.core.shortcuts.base import FlatAnswer, FlatRequest, Shortcut
from torch_mnlb.estimators.base import Estimator
from torch_mnlb.exploration import Belief, Intervals, Optimism
from torch_mnlb.functional import Rules, best_assortment, linalg
from torch_mnlb.functional.likelihood import Columns
from torch_mnlb.functional.linalg import CHUNK_ELEMENTS
from torch_mnlb.kernels.arrays import DeclinedError
from torch_mnlb.offers.answers import Answers, answered_slot
from torch_mnlb.offers.indices import offered_rows
from torch_mnlb.offers.offer import Offer
from torch_mnlb.offers.request import Ragged, Request, no_features, padded

_PROPENSITY_DRAWS = 15
_HOOKS = {
    *("belief", "intervals", "utilities", "offer", "choose", "learn"),
    *("check_request", "check_answer", "threshold"),
}


class Options(Placement, total=False):
    """The keywords that all linear agents take."""

    forgetting: float


class LinearAgent(Agent):
    """`select` checks a request and calls `choose`; `update` checks an answer and calls `learn`.

    A new agent sets `estimator`, and then either sets `exploration` or defines `intervals`. For
    anything else it overrides `choose` or `learn`. One that draws at random passes a `seed`.
    """

    estimator: Estimator
    exploration: Optimism | None = None
    rounds: Tensor
    outside_option = True
    supports_forgetting = False
    starts_from_fit = False
    shortcut: Shortcut | None = None  # compiled versions of `select` and `update`, if there are any

    def __init_subclass__(cls) -> None:
        adopt_released_names(cls, "intervals", "utilities")
        if "shortcut" not in vars(cls) and not _HOOKS.isdisjoint(vars(cls)):
            cls.shortcut = None  # it knows nothing of what the subclass changed

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float | None = None,
        *,
        forgetting: float = 1.0,
        seed: int | None = None,
        **placement: Any,
    ) -> None:
        super().__init__(**placement)
        self.dim = checks.integer("dim", dim, 0 if self.takes_scores_and_ids else 1)
        self.capacity = checks.integer("capacity", capacity)
        self.norm_bound = checks.optional("norm_bound", norm_bound)
        self.forgetting = checks.positive("forgetting", forgetting, at_most=1)
        if self.forgetting < 1 and not self.supports_forgetting:
            raise ValueError(
                f"forgetting={forgetting} would void the guarantee of {type(self).__name__}; use "
                "OnlineUCB, Thompson, Greedy, or OFUMNLPlusPlus with practical constants"
            )
        self.random = None if seed is None else RandomSource(seed, self.device)
        self._keep(rounds=self._counter())

    # What callers use.

    @property
    def weight(self) -> Tensor:
        """The present estimate, `[*batch_shape, d]`."""
        return self.estimator.weight[..., : self.dim]

    @property
    def intercept(self) -> Tensor | None:
        """The utility `[*batch_shape]` of an item whose features are zero, where it is learned."""
        return self.estimator.weight[..., -1] if self.estimator.intercept else None

    @property
    def slot_effects(self) -> Tensor | None:
        """What each slot adds to a utility, `[*batch_shape, K]`, where that is learned."""
        return None

    @property
    def randomness(self) -> RandomSource | None:
        """Where the agent's random draws come from, if it makes any."""
        return self._modules.get("random")  # type: ignore[return-value]

    def __getattr__(self, name: str) -> Any:
        # Not a property, so that a subclass stays free to keep a `radius` of its own.
        if name == "radius" and self.exploration is not None:
            return self.exploration.radius_after(self.rounds)
        return super().__getattr__(name)

    @exclusive
    def select(
        self,
        features: Ragged | None,
        rewards: Ragged | None = None,
        mask: Ragged | None = None,
        *,
        rules: Rules | None = None,
        scores: Ragged | None = None,
        ids: Ragged | None = None,
        propensities: bool | int = False,
    ) -> Offer:
        """Choose up to `capacity` of the candidates. Nothing that was learned changes.

        Args:
            features: `[*requests, *batch_shape, N, d]`, or a list of requests whose N differ.
            rewards: `[..., N]`; `None` makes them all 1.
            mask: `[..., N]` bool, true for the available items.
            scores, ids: `[..., N]`, for `Adaptive`: an existing model's logits, and int64 item ids.
            propensities: also fill in `offer.propensities`, for logging. A randomised agent counts
                how often each item is in the offer and in 15 further draws, or in this many.
        """
        if propensities is False:
            return self._select(features, rewards, mask, rules, scores, ids, self.randomness)
        given = features, rewards, mask, rules, scores, ids
        draws = (
            _PROPENSITY_DRAWS
            if propensities is True
            else checks.integer("propensities", propensities)
        )
        offer = self._select(*given, self.randomness)
        return replace(offer, propensities=self._propensities(offer.items, given, draws))

    def _select(
        self,
        features: Any,
        rewards: Any,
        mask: Any,
        rules: Any,
        scores: Any,
        ids: Any,
        random: RandomSource | None,
    ) -> Offer:
        if self.shortcut is not None and rules is None:
            try:
                if not self.on_cpu and scores is None and ids is None:
                    return self.shortcut.select_on_device(self, features, rewards, mask, random)
                return self.shortcut.select(
                    self, FlatRequest(self, features, rewards, mask, random), scores, ids
                )
            except DeclinedError:
                pass
        with torch.no_grad():
            request = self.check_request(features, rewards, mask, rules, scores, ids)
            offer = self.offer(request, None if random is None else random.peek())
            if random is not None:
                random.advance()
        return offer

    def _propensities(self, items: Tensor, given: tuple[Any, ...], draws: int) -> Tensor:
        """The offer itself counts as a draw, so that no item of it comes out as zero."""
        shown = items >= 0
        if self.randomness is None:
            return shown.to(self.dtype)
        if given[3] is None and (exact := self.exact_probabilities(*given[:3])) is not None:
            return offered_rows(exact, items)
        aside, features = self.randomness.aside(), given[0]
        if isinstance(features, Tensor) and features.shape[-2] * self.dim <= CHUNK_ELEMENTS:
            given = features.to(self.device, self.dtype), *given[1:]  # once, and not in each draw
        rivals = torch.cat([self._select(*given, aside).items for _ in range(draws)], -1)  # type: ignore[call-arg]
        hits = (items.unsqueeze(-1) == rivals.unsqueeze(-2)).sum(-1)
        return (hits + 1).to(self.dtype) / (draws + 1) * shown

    @exclusive
    def update(self, offer: Offer, choice: Tensor | int) -> None:
        """Learn that `choice`, one of `offer.items` or -1 for nothing, answered `offer`."""
        if self.shortcut is not None:
            try:
                if not self.on_cpu:
                    return self.shortcut.update_on_device(self, offer, choice)
                answer = FlatAnswer(self, offer, choice)
                (rounds,) = self.arrays(("rounds",), batched=False)
                self.shortcut.update(self, answer)
                rounds[0] += len(answer.items) // math.prod(self.batch_shape)
                return
            except DeclinedError:
                pass
        with torch.inference_mode():
            answers = self.check_answer(offer, choice)
            if answers.slot.numel():
                self.learn(answers)
                self.rounds.add_(answers.count(self.batch_shape))

    @exclusive
    @torch.no_grad()
    def predict(self, features: Tensor) -> Intervals:
        """Estimated utilities `[..., N]`, with the ends of the agent's interval for each."""
        return self.intervals(self.check_request(features).features)

    @exclusive
    @torch.no_grad()
    def offer_probabilities(
        self,
        features: Ragged | None,
        rewards: Ragged | None = None,
        mask: Ragged | None = None,
        *,
        rules: Rules | None = None,
        scores: Ragged | None = None,
        ids: Ragged | None = None,
        samples: int = 1000,
    ) -> Tensor:
        """Each item's probability `[..., N]` of being in the next offer, for logging.

        Randomised agents estimate it from `samples` draws, which leave their generator alone.
        For the others it is 0 or 1.
        """
        checks.integer("samples", samples)
        request = self.check_request(features, rewards, mask, rules, scores, ids)
        if (
            rules is None
            and (exact := self.exact_probabilities(features, rewards, mask)) is not None
        ):
            return exact
        *shape, candidates = request.features.shape[:-1]
        random = self.randomness
        samples = 1 if random is None else samples
        generator = None if random is None else seeded_generator(int(random.seed), "log")
        counts = torch.zeros(*shape, candidates + 1, dtype=self.dtype, device=self.device)
        at_once = 16 * CHUNK_ELEMENTS // (request.features.numel() + 1) + 1
        for start in range(0, samples, at_once):
            items = self.choose(request.repeated(min(at_once, samples - start)), generator)
            places = items.movedim(0, -1).flatten(-2) + 1
            counts.scatter_add_(-1, places, torch.ones_like(places, dtype=self.dtype))
        return counts[..., 1:] / samples

    def warm_up_kernels(self) -> None:
        twin = self.rebuilt()
        features = torch.zeros(*self.batch_shape, 2, self.dim, device=self.device)
        for _ in range(2):  # some agents leave their first answer to torch
            offer = twin.select(features, features.new_ones(2))
            twin.update(offer, offer.items[..., 0])
        best_assortment(features.new_ones(2), features.new_ones(2), 1)

    def diagnostics(self) -> dict[str, Tensor]:
        if self.exploration is None:
            return {}
        return {"confidence_radius": self._zeros() + self.radius}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments.items())

    # What a new agent may define. All of these get checked input.

    def belief(self) -> Belief:
        """What the exploration rule explores around."""
        return Belief(self.estimator.weight, self.estimator.root, self.rounds)

    def intervals(self, features: Tensor) -> Intervals:
        """The mean, lower and upper utilities `[..., N]` of features `[..., N, d]`."""
        if self.exploration is None:
            raise NotImplementedError("set self.exploration, or define intervals(features)")
        return self.exploration.intervals(self.belief(), self.estimator.extended(features))

    def offer(self, request: Request, generator: torch.Generator | None) -> Offer:
        return request.offer(self.choose(request, generator))

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        """The items `[..., K]` to offer. With no exploration rule, the best for `utilities`."""
        if self.exploration is None:
            return request.best(self.utilities(request, generator))
        request = request._replace(features=self.estimator.extended(request.features))
        return self.exploration.choose(self.belief(), request, generator)

    def utilities(self, request: Request, generator: torch.Generator | None) -> Tensor:
        """What an agent with no exploration rule optimises its offer for."""
        return self.intervals(request.features)[2]

    def exact_probabilities(self, features: Any, rewards: Any, mask: Any) -> Tensor | None:
        """`offer_probabilities` with no rules, where the agent has a formula for them."""
        return None

    def learn(self, answers: Answers) -> None:
        self.estimator.learn(answers.rounds(self.estimator.intercept))

    # What fitting, replicas and `NeuralLinear` ask of an agent.

    def check_request(
        self,
        features: Any,
        rewards: Any = None,
        mask: Any = None,
        rules: Rules | None = None,
        scores: Any = None,
        ids: Any = None,
    ) -> Request:
        """Raise what `select` would raise for its arguments, and change nothing."""
        if not self.takes_scores_and_ids and (scores is not None or ids is not None):
            raise TypeError(f"{type(self).__name__} takes no scores or ids; agents.Adaptive does")
        if features is None and not self.dim:
            features = no_features(scores, ids, rewards, mask)
        if isinstance(features, list | tuple):
            others = {"rewards": rewards, "scores": scores, "ids": ids}
            features, mask, rewards, scores, ids = padded(features, mask, **others)
        checks.features("features", features, self.batch_shape, self.dim)
        # A large catalogue is scored in its own precision, which saves a copy of it.
        large = features.dtype != torch.float64 and features.shape[-2] * self.dim > CHUNK_ELEMENTS
        features = features.detach().to(self.device, torch.float32 if large else self.dtype)
        shape = features.shape[:-1]
        mask = checks.mask(mask, shape, self.device)
        if rewards is not None:
            rewards = checks.per_item("rewards", rewards, shape, self.device)
            rewards = checks.visible("rewards", rewards, mask)
        row_bound = checks.row_bound("features", features, mask)
        request = Request(
            features, rewards, mask, rules, self.capacity, self.outside_option, row_bound
        )
        return request._replace(
            scores=None if scores is None else checks.scores(scores, request.shown),
            ids=None if ids is None else checks.ids(ids, request.shown),
        )

    def check_answer(self, offer: Offer, choice: Tensor | int) -> Answers:
        if not isinstance(offer, Offer):
            raise TypeError(f"offer must be an Offer, got {type(offer).__name__}")
        checks.features("offer.features", offer.features, self.batch_shape, self.dim)
        slot, is_open = answered_slot(offer.items, choice, self.outside_option, self.device)
        features = offer.features.detach().to(self.device, self.dtype)
        features = features.masked_fill(~is_open[..., :-1, None], 0)
        checks.row_bound("features", features)
        scores = ids = None
        if self.takes_scores_and_ids and offer.scores is not None:
            scores = checks.scores(offer.scores, is_open[..., :-1]).to(self.dtype)
        if self.takes_scores_and_ids and offer.ids is not None:
            ids = checks.ids(offer.ids, is_open[..., :-1])
        return Answers(features, slot, is_open, scores, ids)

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
            data.append(answers.rounds(self.estimator.intercept).columns(self.batch_shape))
            count += answers.count(self.batch_shape)
        self.absorb(data)
        self.rounds.add_(count)

    def absorb(self, data: list[Columns]) -> None:
        self.estimator.absorb(data)

    def start_from(self, weight: Tensor, information: Tensor, rounds: int) -> None:
        """Take over the estimate of a fit, and the Hessian of the loss that it minimised."""
        self.estimator.start_from(weight, information)
        self.rounds.fill_(rounds)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """The estimate, with any intercept last, and a root of its covariance."""
        estimator: Any = getattr(self.estimator, "predictor", self.estimator)
        if not hasattr(estimator, "hessian"):
            return estimator.weight, torch.zeros_like(estimator.weight).diag_embed()
        return estimator.weight, linalg.inverse_root(estimator.hessian)

    def mean_utilities(self, features: Tensor, slots: Tensor | None = None) -> Tensor:
        """The estimate's utilities `[..., N]`. `slots` are the items' places, where those count."""
        utilities = linalg.utilities(features.to(self.weight), self.weight)
        return utilities if self.intercept is None else utilities + self.intercept.unsqueeze(-1)

    def contributions(self, features: Tensor) -> dict[str, Tensor]:
        """The parts of those utilities that differ by item; "features" has one for each."""
        return {"features": features.to(self.weight) * self.weight.unsqueeze(-2)}

    def loadings(self, features: Tensor, slots: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Their errors: `[..., N, P]` times one normal vector, and `[..., N]` by id."""
        shared = self.estimator.extended(features.to(self.weight)) @ self.coefficients()[1]
        return shared, torch.zeros_like(shared[..., 0])
