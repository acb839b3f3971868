"""The default agent: Thompson sampling that needs no tuning."""

from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._state import Placement, standard_normal
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.core.shortcuts.adaptive import AdaptiveShortcut
from torch_mnlb.estimators.adaptive import Ensemble, constants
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
    """

    estimator: Ensemble  # type: ignore[assignment]
    takes_scores_and_ids = True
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
        seed: int = 0,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(dim, capacity, seed=checks.integer("seed", seed, 0), **placement)
        self.positions = checks.flag("positions", positions)
        self.outside_option = checks.flag("outside_option", outside_option)
        self.radius = checks.positive("radius", radius, or_zero=True)
        self.estimator = Ensemble(dim, capacity if positions else 0, max_ids, **self.placement)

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
        for_weights, for_ids = self.estimator.learnable(self.estimator.scored | (request.scores is not None))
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

    def _posterior(self, request: Request) -> Posterior:
        return self.estimator.posterior(
            request.features, request.shown, request.scores, request.ids
        )
