"""The default agent: Thompson sampling that needs no tuning."""

import copy
import math
from dataclasses import replace
from typing import Self, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_mnlb import _checks as checks
from torch_mnlb._host import warn
from torch_mnlb._randomness import RandomSource, standard_normal
from torch_mnlb._state import Placement
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.flat import FlatAnswer, FlatRequest
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.core.policy import Candidates, Forecast
from torch_mnlb.estimators.adaptive import Answered, Filter, starting
from torch_mnlb.estimators.adaptive.forecast import Expected, columns_of, expected
from torch_mnlb.estimators.adaptive.review import review
from torch_mnlb.exploration import Intervals
from torch_mnlb.functional.linalg import matvec, widths
from torch_mnlb.kernels import Array, groups, mirrored
from torch_mnlb.kernels.arrays import insist, per_item
from torch_mnlb.kernels.constants import ID_NOISE, ID_OPTIMISM, POOLED_ITEMS, TAIL_FREEDOM
from torch_mnlb.offers import Answers, Call, Offer, Request

_SINGLE = torch.empty(0, dtype=torch.float32, device="cpu")  # which draws several times faster


@mirrored(estimator=Filter)
class Adaptive(LinearAgent):
    """Learns  utility = a·score + intercept + xᵀw + an effect for the id + one for the slot.

    Features may be in any units, and `scores` and `ids` are optional keywords of `select`. With
    `dim=0` the features may be `None`. NaN in a feature or score means unknown, and wild values are
    clipped. The agent sets its own prior, follows jumps of the base rate, and forgets once tastes
    drift. Offers are in slot order, with the item that gains most from a good slot first.

    Args:
        positions: learn what each slot adds to the utility, and place items accordingly.
        outside_option: false if users always pick something; offers are then filled.
        radius: the share of the posterior's standard deviation that is explored; 0 is greedy.
        max_ids: the most ids that are remembered; those unanswered the longest go first.
        slots: with `positions`, how many have an effect, if more are logged than `capacity` fills.
    """

    estimator: Filter  # type: ignore[assignment]
    takes_scores_and_ids = takes_unknowns = takes_baskets = starts_from_fit = True
    largest_dim_in_kernel = math.inf  # its round has no step that BLAS would speed up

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
        self.estimator = Filter(dim, slots * positions, max_ids, outside_option, **self.placement)
        self._met_unknowns = False

    @property
    def weight(self) -> Tensor:
        return self.estimator.weight

    @property
    def intercept(self) -> Tensor:
        return self.estimator.intercept

    @property
    def score_weight(self) -> Tensor:
        """How far the existing model's scores are trusted. It starts at 1."""
        return 1 + self.estimator.belief()[0][..., self.dim]

    @property
    def slot_effects(self) -> Tensor | None:
        """What each slot adds to a utility, `[*batch_shape, K]`; the first adds 0."""
        return self._slot_effects(self.estimator.belief()[0]) if self.positions else None

    @exclusive
    @torch.no_grad()
    def predict(
        self, features: Tensor | None, *, scores: Tensor | None = None, ids: Tensor | None = None
    ) -> Intervals:
        """Utilities `[..., N]` in the first slot, within one posterior standard deviation."""
        belief = self._expected(self.check_request(features, scores=scores, ids=ids))
        middle = belief.offsets + matvec(belief.design, belief.mean)
        width = (widths(belief.design, belief.root).square() + belief.variances).sqrt()
        return middle, middle - width, middle + width

    def diagnostics(self) -> dict[str, Tensor]:
        state, mean = self.estimator, self.estimator.coefficients()[0]
        unknown, clipped = state.ranges.unusual.clone().unbind(-1)
        figures = {"intercept": mean[..., -1], "forgetting_share": state.rates[..., 0].sign()}
        figures |= {"unknown_share": unknown, "clipped_share": clipped}
        return figures | ({"score_weight": 1 + mean[..., self.dim]} if state.scored.any() else {})

    @exclusive
    def knows(self, ids: Tensor) -> Tensor:
        return self.estimator.items.rows(checks.indices("ids", ids, self.device)) > 0

    @exclusive
    def with_features(self, extra: int) -> Self:
        """A copy with `extra` more features, the last ones, of which nothing is known yet."""
        grown = self.rebuilt(dim=self.dim + checks.integer("extra", extra, 0))
        state = self.state_dict()
        for name, blank in grown.state_dict().items():
            if ".items." not in name and blank.shape != state[name].shape:
                places = [torch.arange(size, device=self.device) for size in state[name].shape]
                for index, size in zip(places, blank.shape, strict=True):
                    index[self.dim :] += size - len(index)
                state[name] = blank.index_put(torch.meshgrid(*places, indexing="ij"), state[name])
        grown.load_state_dict(state)
        grown.metadata, grown.radius = copy.deepcopy(self.metadata), self.radius
        return grown

    # A round in torch.

    def checked(self, call: Call) -> Request:
        request = super().checked(call)
        self._warn_of_gaps(request.features, request.scores, request.ids, request.shown)
        return request

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        *shape, candidates, _ = request.features.shape
        if not request.features.shape[:-1].numel():
            return request.best(request.features.sum(-1))
        belief = self._expected(request)
        parts = [TAIL_FREEDOM, self.estimator.size, 0 if request.ids is None else candidates]
        noise = standard_normal(generator, (*shape, sum(parts)), _SINGLE).to(belief.mean)
        chi, of_weights, of_ids = noise.split(parts, -1)
        # Student's t: most draws stay close, and a rare bold one retries an unlucky item.
        reach = self.radius * belief.explored * chi.square().mean(-1, keepdim=True).rsqrt()
        theta = belief.mean + reach[..., :1] * matvec(belief.root, of_weights)
        utilities = belief.offsets + matvec(belief.design, theta)
        if request.ids is not None:
            utilities += (
                reach[..., 1:] * belief.variances.sqrt() * (ID_OPTIMISM + ID_NOISE * of_ids)
            )
        if self.positions:
            return request.best(utilities, self._slot_effects(theta)[..., : request.capacity])
        return request.best_first(utilities)

    def annotated(self, offer: Offer, request: Request) -> Offer:
        """The offer takes along how unusual its request was, for `update` to count."""
        scored = request.scores is not None
        shares = self.estimator.ranges.shares(self._columns(request), request.shown, scored)
        if not shares.any():
            return offer
        return replace(offer, unknown_share=shares[..., 0], clipped_share=shares[..., 1])

    def check_answer(self, offer: Offer, choice: Tensor | int) -> Answers:
        answers, slots = super().check_answer(offer, choice), self.estimator.slots
        if self.positions and answers.is_open[..., slots:-1].any():
            raise ValueError(
                f"offer fills more than the {slots} slots that the agent has effects for"
            )
        self._warn_of_gaps(answers.features, answers.scores, answers.ids, answers.is_open[..., :-1])
        return answers

    def learn(self, answers: Answers) -> None:
        state, shown, count = (
            self.estimator,
            answers.is_open[..., :-1],
            answers.count(self.batch_shape),
        )
        if not shown.shape[-1]:
            return
        columns = columns_of(state, answers.features, answers.scores, shown)
        shares = state.ranges.shares(columns, shown, answers.scores is not None)
        if answers.unusual is not None:
            shares = answers.unusual.where(answers.unusual > 0, shares)
        state.ranges.tally(shares.view(count, *self.batch_shape, 2), state.answers)
        rows = torch.zeros_like(shown, dtype=torch.long)
        if answers.ids is not None:
            ids, offered = (np.array(part.tolist()) for part in (answers.ids, shown))
            rows = rows.new_tensor(state.items.register(ids, offered, int(self.rounds)))
        chosen = one_hot(answers.slot.squeeze(-1), shown.shape[-1] + 1).to(self.dtype)
        axis, requests = len(self.batch_shape), shown.dim() - 1 - len(self.batch_shape)
        by_learner = (
            part.reshape(count, *part.shape[requests:]).movedim(0, axis)
            for part in (columns, rows, answers.is_open, chosen)
        )
        pool = max(POOLED_ITEMS // shown.shape[-1], 1)
        for group in map(Answered, *(part.split(pool, axis) for part in by_learner)):
            review(state, group.columns.flatten(-3, -2))
            state.step(group)

    # The same round in kernels.

    def select_in_kernel(self, request: FlatRequest, random: RandomSource | None) -> bool:
        table, learned = self.estimator.items, self._arrays()
        scores, ids = self._given(request.call.scores, request.call.ids, request.shape, learned)
        positions = np.empty(request.offers.items.shape[1] * self.positions)
        insist(self.outside_option and len(positions) < learned.belief.mean.shape[1] - self.dim)
        rows = table.find(ids.ravel().tolist()).reshape(ids.shape)
        drawn = TAIL_FREEDOM + learned.belief.mean.shape[1] + ids.shape[1]
        draws = groups.Draws(
            request.noise(random, drawn, dtype=torch.float32), self.radius, len(table)
        )
        given, shares = groups.Given(scores, rows, self._met_unknowns), np.zeros((2, request.count))
        unusual = request.kernels.select_adaptive(
            request.requests, given, draws, learned, positions, request.offers, shares
        )
        request.carried = {"scores": scores, "ids": ids}
        if unusual > 0:
            request.extras |= {"unknown_share": shares[0], "clipped_share": shares[1]}
        return unusual >= 0

    def update_in_kernel(self, answer: FlatAnswer) -> bool:
        kernels, answers, offer, state = (
            answer.kernels,
            answer.answers,
            answer.offer,
            self.estimator,
        )
        scores, ids = self._given(offer.scores, offer.ids, answer.shape, self._arrays())
        (count, slots), runs = answers.items.shape, math.prod(self.batch_shape)
        insist(not self.positions or slots <= state.slots)
        columns, chosen = np.empty((count, slots, self.dim + 1)), np.empty(count, np.int64)
        insist(kernels.read_answers(answers, scores, self._met_unknowns, columns, chosen))
        shares = per_item(offer.unusual(), (*answer.shape[:-1], 2), torch.float64)
        if len(ids):
            ids = state.items.register(ids, answers.items >= 0, int(self.rounds))
        learned = self._arrays()  # which registering may have replaced
        seen = groups.Evidence(columns, answers.items, ids, chosen, answers.outside_option)
        kernels.tally(seen, len(scores) > 0, shares, learned)
        # The kernel stops where a review is due, which is rare enough to be left to torch.
        start, stride = -1, runs * max(POOLED_ITEMS // slots, 1)
        while (start := kernels.update_adaptive(seen, start, learned)) < count:
            upcoming = torch.from_numpy(columns[start : start + stride])
            with torch.inference_mode():
                by_learner = upcoming.unflatten(0, (-1, *self.batch_shape)).movedim(0, -3)
                review(state, by_learner.flatten(-3, -2))
        return True

    def _given(
        self, scores: object, ids: object, shape: tuple[int, ...], learned: groups.Learned
    ) -> tuple[Array, Array]:
        """A call that lacks what the agent has learned with is left to torch, which warns."""
        insist(scores is not None or not learned.columns.sums[0, 0, -1])
        insist(ids is not None or not len(self.estimator.items))
        return per_item(scores, shape, torch.float64), per_item(ids, shape, torch.int64)

    def _arrays(self) -> groups.Learned:
        state, batch = self.estimator, self.batch_shape
        belief = state.arrays(groups.Belief, batch, self.dim + 2 + max(state.slots - 1, 0))
        table = state.items.arrays(groups.Table, batch, 4).evidence
        insist(len(state.items) < len(table))
        return groups.Learned(
            belief, state.ranges.arrays(groups.Columns, batch, self.dim + 1), table
        )

    # What fitting and evaluating ask.

    @property
    def learns_logs_at_once(self) -> bool:
        return False

    def start_from(
        self,
        weight: Tensor,
        information: Tensor,
        rounds: int,
        log: starting.FittedLog | None = None,
    ) -> None:
        """`weight` is for the features, the scores (less 1), later slots and the intercept."""
        if log is None:
            raise ValueError("Adaptive needs the fitted log too, for its units; use data.fit")
        starting.start_from(self.estimator, weight, information, rounds, log)
        self.rounds.fill_(rounds)

    def draws_at_random(self) -> bool:
        return self.radius > 0

    def coefficients(self) -> tuple[Tensor, Tensor]:
        return self.estimator.coefficients()

    def forecast_for(self, items: Candidates, slots: Tensor | None = None) -> Forecast:
        request = super().checked(Call(items.features, **items.given))
        belief, extras = self._expected(request), {}
        if slots is not None and self.positions:
            places = one_hot(slots.to(self.device), self.estimator.slots)
            belief.design[..., self.dim + 1 : -1] = places[..., 1:]
        if request.scores is not None:
            extras["score"] = request.scores * self.score_weight.unsqueeze(-1)
        if request.ids is not None:
            extras["item effect"] = belief.effects
        return Forecast(*belief[:5], extras)

    def _columns(self, request: Request) -> Tensor:
        return columns_of(self.estimator, request.features, request.scores, request.shown)

    def _expected(self, request: Request) -> Expected:
        return expected(
            self.estimator, self._columns(request), request.ids, request.scores is not None
        )

    def _slot_effects(self, theta: Tensor) -> Tensor:
        return torch.nn.functional.pad(theta[..., self.dim + 1 : -1], (1, 0))

    def _warn_of_gaps(
        self, features: Tensor, scores: Tensor | None, ids: Tensor | None, shown: Tensor
    ) -> None:
        if scores is None and self.estimator.scored.any():
            warn("this agent learned with scores, and got none; every score counts as the mean")
        if ids is None and len(self.estimator.items):
            warn("this agent learned with ids, and got none; no item gets its own effect")
        if self._met_unknowns:
            return
        unknown = features.isnan().any(-1) | (False if scores is None else scores.isnan())
        if (unknown & shown).any():
            warn("NaN in a feature or score counts as unknown; diagnostics() gives the share")
            self._met_unknowns = True
