"""What a linear agent's model says about candidates, for those who explain or judge its offers."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from torch_mnlb._linalg import matvec
from torch_mnlb.agents.adaptive import Adaptive
from torch_mnlb.agents.guarded import Guarded
from torch_mnlb.core.checking import request_for
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.estimators.adaptive.forecast import predicted
from torch_mnlb.model.terms import Terms
from torch_mnlb.offers import Call, Given


class Forecast(NamedTuple):
    """The candidates' utilities are `offsets + design·θ`, and each id adds an error of its own."""

    design: Tensor  # [..., N, P]
    offsets: Tensor  # [..., N]
    variances: Tensor  # [..., N], of those errors
    mean: Tensor  # [*batch_shape, P], of θ
    root: Tensor  # [*batch_shape, P, P], of θ's covariance
    terms: Terms
    extras: Mapping[str, Tensor]  # By name, what else than features tells the items apart.

    @property
    def utilities(self) -> Tensor:
        return self.offsets + matvec(self.design, self.mean)


def forecast(
    agent: LinearAgent, features: Tensor, given: Given, slots: Tensor | None = None
) -> Forecast:
    """For items in these `slots` `[..., N]`, or else each in the first."""
    if isinstance(agent, Guarded) and given:  # The guard's own model knows features only.
        agent = agent.proposer
    if isinstance(agent, Adaptive):
        return _of_adaptive(agent, features, given, slots)
    estimator, features = agent.estimator, features.to(agent.weight)
    if type(agent).design is not LinearAgent.design:
        features = agent.design(agent.check_request(features, **given))
    design = estimator.terms.design(features)
    belief = estimator.estimate(), estimator.covariance_root()
    zeros = design.new_zeros(design.shape[:-1])
    return Forecast(design, zeros, zeros, *belief, estimator.terms, {})


def _of_adaptive(agent: Adaptive, features: Tensor, given: Given, slots: Tensor | None) -> Forecast:
    request, state = request_for(agent, Call(features, **given)), agent.estimator
    columns = state.ranges.columns(request.features, request.scores, request.shown)
    slots = None if slots is None else slots.to(agent.device)
    found = predicted(state, columns, request.ids, request.user, request.scores is not None, slots)
    extras = {}
    if request.scores is not None:
        extras["score"] = request.scores * agent.score_weight.unsqueeze(-1)
    if request.ids is not None:
        extras["item effect"] = found.effects
    if request.user is not None:
        extras["own taste"] = found.personal
    return Forecast(*found[:5], state.terms, extras)
