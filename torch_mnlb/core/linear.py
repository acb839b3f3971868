"""Agents over fixed features: an estimator that learns, and an exploration rule that offers."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._state import Placement, RandomSource, adopt_released_names, seeded_generator
from torch_mnlb.core.agent import Agent, exclusive
from torch_mnlb.estimators.base import Estimator
from torch_mnlb.exploration import Belief, Intervals, Optimism
from torch_mnlb.functional import Rules
from torch_mnlb.functional.likelihood import Columns
from torch_mnlb.functional.linalg import CHUNK_ELEMENTS
from torch_mnlb.offers.answers import Answers, answered_slot
from torch_mnlb.offers.indices import offered_rows
from torch_mnlb.offers.offer import Offer
from torch_mnlb.offers.request import Ragged, Request, padded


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

    def __init_subclass__(cls) -> None:
        adopt_released_names(cls, "intervals", "utilities")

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
        self.dim = checks.integer("dim", dim)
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
        return self.estimator.weight

    def __getattr__(self, name: str) -> Any:
        # Not a property, so that a subclass stays free to keep a `radius` of its own.
        if name == "radius" and self.exploration is not None:
            return self.exploration.radius_after(self.rounds)
        return super().__getattr__(name)

    @exclusive
    def select(
        self,
        features: Ragged,
        rewards: Ragged | None = None,
        mask: Ragged | None = None,
        *,
        rules: Rules | None = None,
    ) -> Offer:
        """Choose up to `capacity` of the candidates. Nothing that was learned changes.

        Args:
            features: `[*requests, *batch_shape, N, d]`, or a list of requests whose N differ.
            rewards: `[..., N]`; `None` makes them all 1.
            mask: `[..., N]` bool, true for the available items.
        """
        random = self.random
        with torch.inference_mode():
            request = self.check_request(features, rewards, mask, rules)
            items = self.choose(request, None if random is None else random.peek())
            if random is not None:
                random.advance()
        # Made out here, they are ordinary tensors, which the caller's autograd may use.
        return Offer(items.clone(), offered_rows(request.features, items))

    @exclusive
    def update(self, offer: Offer, choice: Tensor | int) -> None:
        """Learn that `choice`, one of `offer.items` or -1 for nothing, answered `offer`."""
        with torch.inference_mode():
            answers = self.check_answer(offer, choice)
            if answers.slot.numel():
                self.learn(answers)
                self.rounds.add_(self._count(answers))

    @exclusive
    @torch.no_grad()
    def predict(self, features: Tensor) -> Intervals:
        """Estimated utilities `[..., N]`, with the ends of the agent's interval for each."""
        return self.intervals(self.check_request(features).features)

    @exclusive
    @torch.no_grad()
    def offer_probabilities(
        self,
        features: Ragged,
        rewards: Ragged | None = None,
        mask: Ragged | None = None,
        *,
        rules: Rules | None = None,
        samples: int = 1000,
    ) -> Tensor:
        """Each item's probability `[..., N]` of being in the next offer, for logging.

        Randomised agents estimate it from `samples` draws, which leave their generator alone.
        For the others it is 0 or 1.
        """
        checks.integer("samples", samples)
        request = self.check_request(features, rewards, mask, rules)
        *shape, candidates = request.features.shape[:-1]
        samples = 1 if self.random is None else samples
        generator = None if self.random is None else seeded_generator(int(self.random.seed), "log")
        counts = torch.zeros(*shape, candidates + 1, dtype=self.dtype, device=self.device)
        at_once = 16 * CHUNK_ELEMENTS // (request.features.numel() + 1) + 1
        for start in range(0, samples, at_once):
            items = self.choose(request.repeated(min(at_once, samples - start)), generator)
            places = items.movedim(0, -1).flatten(-2) + 1
            counts.scatter_add_(-1, places, torch.ones_like(places, dtype=self.dtype))
        return counts[..., 1:] / samples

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
        return self.exploration.intervals(self.belief(), features)

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        """The items `[..., K]` to offer. With no exploration rule, the best for `utilities`."""
        if self.exploration is None:
            return request.best(self.utilities(request, generator))
        return self.exploration.choose(self.belief(), request, generator)

    def utilities(self, request: Request, generator: torch.Generator | None) -> Tensor:
        """What an agent with no exploration rule optimises its offer for."""
        return self.intervals(request.features)[2]

    def learn(self, answers: Answers) -> None:
        self.estimator.learn(answers.rounds())

    # What fitting, replicas and `NeuralLinear` ask of an agent.

    def check_request(
        self, features: Any, rewards: Any = None, mask: Any = None, rules: Rules | None = None
    ) -> Request:
        """Raise what `select` would raise for its arguments, and change nothing."""
        if isinstance(features, list | tuple):
            features, rewards, mask = padded(features, rewards, mask)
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
        return Request(
            features, rewards, mask, rules, self.capacity, self.outside_option, row_bound
        )

    def check_answer(self, offer: Offer, choice: Tensor | int) -> Answers:
        if not isinstance(offer, Offer):
            raise TypeError(f"offer must be an Offer, got {type(offer).__name__}")
        checks.features("offer.features", offer.features, self.batch_shape, self.dim)
        slot, is_open = answered_slot(offer.items, choice, self.outside_option, self.device)
        features = offer.features.detach().to(self.device, self.dtype)
        features = features.masked_fill(~is_open[..., :-1, None], 0)
        checks.row_bound("features", features)
        return Answers(offer, features, slot, is_open)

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
            data.append(answers.rounds().columns(self.batch_shape))
            count += self._count(answers)
        self.absorb(data)
        self.rounds.add_(count)

    def absorb(self, data: list[Columns]) -> None:
        self.estimator.absorb(data)

    def start_from(self, weight: Tensor, information: Tensor, rounds: int) -> None:
        """Take over the estimate of a fit, and the Hessian of the loss that it minimised."""
        self.estimator.start_from(weight, information)
        self.rounds.fill_(rounds)

    def _count(self, answers: Answers) -> int:
        return answers.slot.numel() // math.prod(self.batch_shape)
