"""The default agent: Thompson sampling that needs no tuning."""

import functools
from collections.abc import Sequence
from typing import Any, Self, Unpack

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._randomness import RandomSource, standard_normal
from torch_mnlb._state import Placement
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.flat import FlatAnswer, FlatRequest
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.core.policy import Candidates, Forecast
from torch_mnlb.estimators.adaptive import Ensemble, constants, warm_start
from torch_mnlb.estimators.adaptive.ensemble import Posterior
from torch_mnlb.exploration import Intervals
from torch_mnlb.functional.linalg import matvec, widths
from torch_mnlb.kernels import mirrored
from torch_mnlb.kernels.arrays import insist, per_item
from torch_mnlb.kernels.constants import MAX_MAGNITUDE, POOLED_ROUNDS
from torch_mnlb.kernels.groups import Array, Effects, Learners
from torch_mnlb.offers import Answers, Offer, Request


@mirrored(estimator=Ensemble)
class Adaptive(LinearAgent):
    """Learns  utility = a·score + intercept + xᵀw + an effect for the id + one for the slot.

    Features may be in any units, and `scores` and `ids` are optional keywords of `select`. With
    `dim=0` the features may be `None`. The agent sets its own prior, and forgets once tastes drift.
    Offers are in slot order, with the item that gains most from a good slot first.

    Args:
        positions: learn what each slot adds to the utility, and place items accordingly.
        outside_option: false if users always pick something; offers are then filled.
        radius: the share of the posterior's standard deviation that is explored; 0 is greedy.
        max_ids: the most ids that are remembered; those unanswered the longest go first.
        slots: with `positions`, how many have an effect, if more are logged than `capacity` fills.
    """

    estimator: Ensemble  # type: ignore[assignment]
    takes_scores_and_ids = starts_from_fit = True

    def __init__(
        self,
        dim: int,
        capacity: int,
        *,
        positions: bool = False,
        outside_option: bool = True,
        radius: float = 0.3,
        max_ids: int = 2**20,
        slots: int | None = None,
        seed: int = 0,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(dim, capacity, seed=checks.integer("seed", seed, 0), **placement)
        self.positions = checks.flag("positions", positions)
        self.outside_option = checks.flag("outside_option", outside_option)
        self.radius = checks.positive("radius", radius, or_zero=True)
        slots = capacity if slots is None else checks.integer("slots", slots, capacity)
        self.estimator = Ensemble(dim, slots if positions else 0, max_ids, **self.placement)

    @property
    def weight(self) -> Tensor:
        return self.estimator.weight

    @property
    def intercept(self) -> Tensor:
        return self.estimator.intercept

    @property
    def score_weight(self) -> Tensor:
        """How far the existing model's scores are trusted. It starts at 1."""
        return 1 + self.estimator.of_leader(self.estimator.mean)[..., self.dim]

    @property
    def slot_effects(self) -> Tensor | None:
        """What each slot adds to a utility, `[*batch_shape, K]`; the first adds 0."""
        if not self.positions:
            return None
        return self.estimator.slot_effects(self.estimator.of_leader(self.estimator.mean))

    @exclusive
    @torch.no_grad()
    def predict(
        self, features: Tensor | None, *, scores: Tensor | None = None, ids: Tensor | None = None
    ) -> Intervals:
        """Utilities `[..., N]` in the first slot, within one posterior standard deviation."""
        request = self.check_request(features, scores=scores, ids=ids)
        design, offsets, variances, mean, root = self._posterior(request)
        middle = offsets + matvec(design, mean)
        width = (widths(design, root).square() + variances).sqrt()
        return middle, middle - width, middle + width

    def diagnostics(self) -> dict[str, Tensor]:
        ensemble = self.estimator
        forgets = (ensemble.fading[ensemble.leader] > 0).to(self.dtype)
        figures = {"intercept": self.intercept, "forgetting_share": forgets}
        return figures | ({"score_weight": self.score_weight} if ensemble.scored.any() else {})

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        *shape, candidates, _ = request.features.shape
        if not request.features.shape[:-1].numel():
            return request.best(request.features.sum(-1))
        design, offsets, variances, mean, root = self._posterior(request)
        size = self.estimator.size
        drawn = size + (0 if request.ids is None else candidates)
        noise = standard_normal(generator, (*shape, constants.TAIL_FREEDOM + drawn), mean)
        # Student's t: most draws stay close, and a rare bold one retries an unlucky item.
        chi, noise = noise.split([constants.TAIL_FREEDOM, drawn], -1)
        noise = noise * (self.radius * chi.square().mean(-1, keepdim=True).rsqrt())
        scored = self.estimator.scored | (request.scores is not None)
        for_weights, for_ids = self.estimator.learnable(scored)
        theta = mean + for_weights * matvec(root, noise[..., :size])
        utilities = offsets + matvec(design, theta)
        if request.ids is not None:
            utilities += for_ids * variances.sqrt() * noise[..., size:]
        if self.positions:
            slots = self.estimator.slot_effects(theta)[..., : request.capacity]
            return request.best(utilities, slots)
        return request.best_first(utilities)

    def learn(self, answers: Answers) -> None:
        axis = len(self.batch_shape)
        requests = answers.slot.dim() - 1 - axis

        def groups(part: Tensor | None) -> Sequence[Any]:
            """`[*requests, *batch_shape, ...]` as parts of `[*batch_shape, rounds, ...]`."""
            if part is None:
                return [None] * -(-count // POOLED_ROUNDS)
            listed = part.reshape(count, *part.shape[requests:])
            return listed.movedim(0, axis).split(POOLED_ROUNDS, axis)

        count = answers.count(self.batch_shape)
        features, slot, is_open, scores, ids = answers
        rows = None
        if ids is not None:
            keys, shown = (
                np.array(part.tolist()).reshape(ids.shape) for part in (ids, is_open[..., :-1])
            )
            rows = ids.new_tensor(self.estimator.items.register(keys, shown, int(self.rounds)))
        parts = features, slot, is_open, scores, rows
        if answers.features.shape[-2]:
            for group in zip(*map(groups, parts), strict=True):
                self.estimator.step(*group)

    def check_answer(self, offer: Offer, choice: Tensor | int) -> Answers:
        answers = super().check_answer(offer, choice)
        slots = self.estimator.slots
        if self.positions and answers.is_open[..., slots:-1].any():
            raise ValueError(
                f"offer fills more than the {slots} slots that the agent has effects for"
            )
        return answers

    @property
    def learns_logs_at_once(self) -> bool:
        return False

    def start_from(
        self,
        weight: Tensor,
        information: Tensor,
        rounds: int,
        log: warm_start.FittedLog | None = None,
    ) -> None:
        """`weight` is for the features, the scores (less 1), later slots and the intercept."""
        if log is None:
            raise ValueError("Adaptive needs the fitted log too, for its units; use data.fit")
        warm_start.start_from(self.estimator, weight, information, log)
        self.rounds.fill_(rounds)

    def with_features(self, extra: int) -> Self:
        """A copy with `extra` more features, the last ones, which have been zero so far."""
        grown, state = self.rebuilt(dim=self.dim + extra), self.state_dict()
        for name, blank in grown.estimator.named_buffers(recurse=False):
            known, places = state[f"estimator.{name}"], []
            for axis, (size, before) in enumerate(zip(blank.shape, known.shape, strict=True)):
                index = torch.arange(before, device=self.device)
                index = index + (size - before) * (index >= self.dim)
                places.append(index.view(-1, *(1,) * (blank.dim() - axis - 1)))
            state[f"estimator.{name}"] = blank.index_put(places, known) if places else known
        added = slice(self.dim, self.dim + extra)
        state["estimator.root"][..., added, added] = torch.eye(extra, device=self.device)
        grown.load_state_dict(state)
        return grown

    def draws_at_random(self) -> bool:
        return self.radius > 0

    @exclusive
    def knows(self, ids: Tensor) -> Tensor:
        return self.estimator.items.rows(checks.indices("ids", ids, self.device)) > 0

    def coefficients(self) -> tuple[Tensor, Tensor]:
        ensemble = self.estimator
        each = ensemble.to_raw(), ensemble.mean, ensemble.root
        to_raw, mean, root = map(ensemble.of_leader, each)
        return matvec(to_raw, mean), to_raw @ root

    def forecast_for(self, items: Candidates, slots: Tensor | None = None) -> Forecast:
        request, extras = self.check_request(items.features, **items.given), {}
        posterior = self._posterior(request)
        if slots is not None and self.positions:
            places = torch.nn.functional.one_hot(slots.to(self.device), self.estimator.slots)
            posterior.design[..., self.dim + 1 : -1] = places[..., 1:]
        if request.scores is not None:
            extras["score"] = request.scores * self.score_weight.unsqueeze(-1)
        if request.ids is not None:
            effects = self.estimator.item_effects(request.ids, self.estimator.scored)
            extras["item effect"] = effects[0]
        return Forecast(*posterior, extras)

    def select_in_kernel(self, request: FlatRequest, random: RandomSource | None) -> bool:
        table, (state, effects) = self.estimator.items, self._arrays()
        scores = per_item(request.call.scores, request.shape, torch.float64)
        ids = per_item(request.call.ids, request.shape, torch.int64)
        request.carried = {"scores": scores, "ids": ids}
        positions = np.empty(request.offers.items.shape[1] * self.positions)
        insist(self.outside_option and len(positions) < state.mean.shape[2] - self.dim)
        rows, tail = table.find(ids.ravel().tolist()).reshape(ids.shape), constants.TAIL_FREEDOM
        noise = request.noise(random, tail + state.mean.shape[2] + ids.shape[1])
        given, settings = (request.requests, scores, rows, noise), (self.radius, tail, len(table))
        learned = _kernel_constants(), state, effects
        return request.kernels.select_adaptive(
            *given, *settings, *learned, positions, request.offers
        )

    def update_in_kernel(self, answer: FlatAnswer) -> bool:
        kernels, answers, slots = answer.kernels, answer.answers, np.empty(answer.count, np.int64)
        scores = per_item(answer.offer.scores, answer.shape, torch.float64)
        ids = per_item(answer.offer.ids, answer.shape, torch.int64)
        insist(not self.positions or answers.items.shape[1] <= self.estimator.slots)
        insist(kernels.takes_answers(scores, self._arrays()[0]))
        insist(kernels.answered_slots(answers, MAX_MAGNITUDE, slots))
        if len(ids):
            ids = self.estimator.items.register(ids, answers.items >= 0, int(self.rounds))
        state = self._arrays()  # which registering may have replaced
        kernels.update_adaptive(answers, slots, scores, ids, _kernel_constants(), *state)
        return True

    def _arrays(self) -> tuple[Learners, Effects]:
        ensemble = self.estimator
        size, table = self.dim + 2 + max(ensemble.slots - 1, 0), ensemble.items
        state = ensemble.arrays(Learners, self.batch_shape, size)
        effects = table.arrays(Effects, self.batch_shape, state.mean.shape[1])
        insist(state.origin.shape[1] == self.dim + 1 and len(table) < len(effects.evidence))
        return state, effects

    def _posterior(self, request: Request) -> Posterior:
        given = request.features, request.shown, request.scores, request.ids
        return self.estimator.posterior(*given)


@functools.cache
def _kernel_constants() -> Array:
    """In the order that `kernels.adaptive_prior` names."""
    c = constants
    spreads = *c.LEVEL_SPREAD, *c.FEATURE_SPREAD, *c.ITEM_SPREAD, *c.ITEM_SPREAD_RANGE
    priors = c.TRUST_SPREAD, c.SLOT_SPREAD, c.GUESS_WEIGHT, c.ITEM_YARDSTICK
    steps = c.LOSS_MEMORY, c.SETTLED, c.MOST_STEPS, c.LARGEST_ITEM_MOVE
    return np.array([*spreads, *priors, *steps])
