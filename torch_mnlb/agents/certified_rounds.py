"""The rounds of `CertifiedUCB` and of `Guarded`, in kernels."""

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import kernels
from torch_mnlb.core.compiled import Fields, Round
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.estimators import RSOMD, CertifiedSet
from torch_mnlb.kernels import decline_unless, groups
from torch_mnlb.offers import Call, Offer


class CertifiedRound(Round):
    def __init__(self, agent: LinearAgent, estimator: CertifiedSet) -> None:
        super().__init__(agent)
        decline_unless(isinstance(estimator, CertifiedSet) and agent.exploration is None)
        decline_unless(isinstance(estimator.predictor, RSOMD))
        self.estimator, sizes = estimator, (self.batch_shape, self.dim + estimator.intercept)
        self.region = kernels.state_of(groups.Region, estimator, *sizes)
        self.forecast = kernels.state_of(groups.Gaussian, estimator.predictor, *sizes)
        self.ring = kernels.state_of(groups.Ring, estimator.recent, *sizes)
        self.bounds = groups.Bounds(estimator.norm_bound, estimator.intercept_bound)

    def draw(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], more: int
    ) -> Fields:
        decline_unless(self.is_plain(call, asked) and not call.has_more_than_features)
        offers, given = self.room(len(asked.features), more), kernels.in_double(asked)
        decline_unless(self.kernels.select_certified(given, self.region, self.bounds, offers))
        return offers._asdict()

    def is_plain(self, call: Call, asked: groups.RequestArrays) -> bool:
        return call.rules is None and self.outside_option and kernels.is_small(asked.features)

    def learn(self, offer: Offer, answers: groups.AnswerArrays, shape: tuple[int, ...]) -> None:
        decline_unless(kernels.is_small(answers.features))
        was_sound, state = not self.region.rejected.any(), (self.forecast, self.region)
        decline_unless(self.kernels.update_certified(answers, *state, self.bounds, self.ring))
        if was_sound and self.region.rejected.any():
            self.estimator.warn_of_rejection()


class GuardRound(CertifiedRound):
    def __init__(
        self,
        agent: LinearAgent,
        estimator: CertifiedSet,
        proposer: Round,
        slack: float,
        total: Tensor,
    ) -> None:
        """`total` is the bound on the regret so far."""
        super().__init__(agent, estimator)
        self.proposer = proposer
        self.slack = slack
        self.total = kernels.counter(total, torch.float64)
        decline_unless(self.total.shape == proposer.batch_shape == self.batch_shape)
        decline_unless(proposer.dim == self.dim)
        proposer.capacity = self.capacity

    def draw(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], more: int
    ) -> Fields:
        decline_unless(self.is_plain(call, asked))
        fields, count = self.proposer.draw(call, asked, shape, more), len(asked.features)
        harmless = self.total.ravel() / (2 * max(self.rounds[0], 1))
        test = groups.Vetting(self.slack, harmless, np.empty(count), np.empty(count, bool))
        offers = groups.Offers(fields["items"], fields["features"])
        given = kernels.in_double(asked), self.region, self.bounds, test
        decline_unless(self.kernels.vet(*given, offers))
        if "ids" in fields:  # The optimistic offer knows nothing of ids, and may repeat one.
            ids = kernels.per_item(call.ids, shape, torch.int64)
            decline_unless(not self.kernels.repeats_an_id(ids, offers.items))
        if test.overruled.any():
            fields |= self.proposer.gathered(call, asked, shape, offers)
        return fields | {"regret_bound": test.regret, "overruled": test.overruled}
