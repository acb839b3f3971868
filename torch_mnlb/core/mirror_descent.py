"""What the agents around an `RSOMD` estimator share: their radius, and their round in kernels."""

import numpy as np
import torch

from torch_mnlb import kernels
from torch_mnlb._constants import MAX_MAGNITUDE
from torch_mnlb.core.compiled import Fields, Round, round_of
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.estimators.omd import RSOMD, WarmUp
from torch_mnlb.exploration import Optimism, Sampling
from torch_mnlb.functional import Rules
from torch_mnlb.functional.rules import limits_of
from torch_mnlb.kernels import decline_unless, groups
from torch_mnlb.offers import Call, Offer
from torch_mnlb.offers.shortlist import SHORTLISTED_FROM

_NO_NOISE = np.empty((0, 0, 0, 0))


class MirrorDescentAgent(LinearAgent):
    estimator: RSOMD
    exploration: Optimism

    @property
    def radius(self) -> float:
        """How many standard deviations the next offer explores."""
        return self.exploration.radius_after(self.rounds)

    @radius.setter
    def radius(self, value: float) -> None:
        if self._settings and callable(self.exploration.radius):
            raise AttributeError("radius follows a formula; pass it when you construct the agent")
        self.exploration.radius = value

    def warm_up_kernels(self) -> None:
        super().warm_up_kernels()
        if round_of(self):
            features = torch.zeros(*self.batch_shape, 2, self.dim, device=self.device)
            self.rebuilt().select(features, rules=Rules(fill=True))

    def _compile(self) -> Round:
        return DescentRound(self)


class DescentRound(Round):
    def __init__(self, agent: MirrorDescentAgent) -> None:
        super().__init__(agent)
        self.rule, omd = agent.exploration, agent.estimator
        decline_unless(isinstance(omd, RSOMD) and isinstance(self.rule, Optimism))
        self.size = omd.size
        self.samples = self.rule.draws if isinstance(self.rule, Sampling) else 0
        self.state = kernels.state_of(groups.Gaussian, omd, self.batch_shape, self.size)
        self.settings = groups.Descent(
            omd.step_size, omd.norm_bound or 0.0, omd.forgetting, omd.pool
        )

    def largest_norm(self) -> float:
        """Features of this norm or more are left to torch."""
        return MAX_MAGNITUDE

    def draw(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], more: int
    ) -> Fields:
        count, radius, limits = len(asked.features), self.rule.radius, None
        if self.rule.clip or call.has_more_than_features:
            raise kernels.DeclinedError
        decline_unless(shape[-1] * self.size <= kernels.LARGEST_WITHOUT_WIDTHS)
        decline_unless(self.samples or shape[-1] < SHORTLISTED_FROM)
        noise = self.noise(more, count, self.size, self.samples) if self.samples else _NO_NOISE
        if call.rules is not None or not self.outside_option:
            limits = limits_of(call.rules, shape, self.capacity, self.outside_option)
        radius = radius(self.rounds[0] + 1) if callable(radius) else radius
        offers, longest = self.room(count, more), self.largest_norm()
        given = kernels.in_double(asked), self.state, radius, noise, longest, offers
        decline_unless(self.kernels.select_linear(limits, *given))
        return {"items": offers.items, "features": offers.features}

    def learn(self, offer: Offer, answers: groups.AnswerArrays, shape: tuple[int, ...]) -> None:
        given = answers, self.largest_norm(), self.state, self.settings
        decline_unless(kernels.is_small(answers.features) and self.kernels.update_linear(*given))


class PlanningRound(DescentRound):
    """OFU-MNL++'s planning phase, for features that are too short to call for a warm-up round."""

    def __init__(self, agent: MirrorDescentAgent, warm_up: WarmUp, threshold: float) -> None:
        super().__init__(agent)
        decline_unless(isinstance(warm_up, WarmUp))
        self.threshold, self.intercept = threshold, warm_up.intercept
        self.width = kernels.counter(warm_up.largest_width, torch.float64)
        self.restricted = kernels.counter(warm_up.restricted)

    def largest_norm(self) -> float:
        reach = max(self.width.item() * self.threshold, 1 / MAX_MAGNITUDE)
        return max(reach**-2 - self.intercept, 0) ** 0.5

    def learn(self, offer: Offer, answers: groups.AnswerArrays, shape: tuple[int, ...]) -> None:
        decline_unless(not self.restricted)
        super().learn(offer, answers, shape)
