"""The default agent: Thompson sampling that needs no tuning."""

from typing import Any, Self, Unpack

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._state import Placement, standard_normal
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.core.shortcuts.adaptive import AdaptiveShortcut
from torch_mnlb.estimators.adaptive import Ensemble, constants, warm_start
from torch_mnlb.estimators.adaptive.ensemble import Posterior
from torch_mnlb.estimators.omd import POOLED_ROUNDS
from torch_mnlb.exploration import Intervals
from torch_mnlb.functional.linalg import matvec, widths
from torch_mnlb.offers.answers import Answers
from torch_mnlb.offers.offer import Offer
from torch_mnlb.offers.request import Request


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
    shortcut = AdaptiveShortcut()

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
        design, offsets, variances, mean, root = self._posterior(
            self.check_request(features, scores=scores, ids=ids)
        )
        middle = offsets + matvec(design, mean)
        width = (widths(design, root).square() + variances).sqrt()
        return middle, middle - width, middle + width

    def diagnostics(self) -> dict[str, Tensor]:
        ensemble = self.estimator
        figures = {
            "intercept": self.intercept,
            "forgetting_share": (ensemble.fading[ensemble.leader] > 0).to(self.dtype),
        }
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
        for_weights, for_ids = self.estimator.learnable(
            self.estimator.scored | (request.scores is not None)
        )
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

        def groups(part: Tensor | None) -> Any:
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

    def knows(self, ids: Tensor) -> Tensor:
        """Whether each id has been in an answered offer, and is still remembered."""
        return self.estimator.items.rows(checks.indices("ids", ids, self.device)) > 0

    def coefficients(self) -> tuple[Tensor, Tensor]:
        ensemble = self.estimator
        to_raw, mean, root = map(
            ensemble.of_leader, (ensemble.to_raw(), ensemble.mean, ensemble.root)
        )
        return matvec(to_raw, mean), to_raw @ root

    def mean_utilities(self, features: Tensor, slots: Tensor | None = None, **given: Any) -> Tensor:
        design, offsets, _, mean, _ = self._placed(features, slots, given)
        return offsets + matvec(design, mean)

    def contributions(self, features: Tensor, **given: Any) -> dict[str, Tensor]:
        parts = super().contributions(features)
        if "scores" in given:
            parts["score"] = given["scores"].to(self.weight) * self.score_weight.unsqueeze(-1)
        if "ids" in given:
            parts["item effect"] = self.estimator.item_effects(given["ids"], self.estimator.scored)[
                0
            ]
        return parts

    def loadings(
        self, features: Tensor, slots: Tensor | None = None, **given: Any
    ) -> tuple[Tensor, Tensor]:
        design, _, variances, _, root = self._placed(features, slots, given)
        return design @ root, variances.sqrt()

    def _placed(self, features: Tensor, slots: Tensor | None, given: dict[str, Any]) -> Posterior:
        posterior = self._posterior(self.check_request(features, **given))
        if slots is not None and self.positions:
            later = torch.nn.functional.one_hot(slots.to(self.device), self.estimator.slots)[
                ..., 1:
            ]
            posterior.design[..., self.dim + 1 : -1] = later
        return posterior

    def _posterior(self, request: Request) -> Posterior:
        return self.estimator.posterior(
            request.features, request.shown, request.scores, request.ids
        )
