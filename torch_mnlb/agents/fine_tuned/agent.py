"""A pretrained model that goes on learning from every answer, with nothing to tune."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Unpack

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from torch_mnlb import _checks as checks
from torch_mnlb._randomness import seeded_generator
from torch_mnlb._state import Placement
from torch_mnlb.agents.adaptive import Adaptive
from torch_mnlb.agents.fine_tuned.base import ModelAgent, check_model, utilities_of
from torch_mnlb.agents.forecasts import forecast
from torch_mnlb.agents.raw_request import RawRequest
from torch_mnlb.core.agent import exclusive
from torch_mnlb.encoders.inputs import Named
from torch_mnlb.estimators.laplace import Evidence, LaplaceFilter
from torch_mnlb.model.nested import nests
from torch_mnlb.offers import Given, Offer, given_in
from torch_mnlb.offers.feedback import Choice


class FineTuned(ModelAgent):
    """Fine-tunes a copy of `model` online, with no learning rate and no stored rounds.

    An `Adaptive` head takes the model's utilities as its scores. It explores, follows the base
    rate, and learns from any `ids`, `user`, `groups` and further `scores` that `select` gets.

    Args:
        model: maps items `[R, N, ...]`, and a context `[R, ...]` if there is one, to utilities
            `[R, N]`. Each is a tensor or a dict of them. Frozen parameters stay as they are.
        capacity, positions, outside_option, radius, seed: as for `Adaptive`.
        placement: as for `Adaptive`, but the device is by default the model's.

    >>> from torch_mnlb import encoders
    >>> agent = FineTuned(encoders.Ranker(item_dim=5), capacity=2)
    >>> offer = agent.select(torch.randn(8, 10, 5), torch.rand(8, 10))
    >>> agent.update(offer, offer.items[:, 0])
    >>> int(agent.rounds)
    8
    """

    head: Adaptive

    def __init__(
        self,
        model: nn.Module,
        capacity: int,
        *,
        positions: bool = False,
        outside_option: bool = True,
        radius: float = 0.3,
        seed: int | None = None,
        **placement: Unpack[Placement],
    ) -> None:
        placement.setdefault("device", next(check_model(model).parameters()).device)
        head = Adaptive(
            1,
            capacity,
            positions=positions,
            outside_option=outside_option,
            radius=radius,
            seed=seed,
            **placement,
        )
        super().__init__(model, head)
        self.radius, head.estimator.reader.expects_logits = head.radius, True
        with torch.inference_mode(False):
            self._filters = [LaplaceFilter(own) for own in self.encoders]
        self.filters = nn.ModuleList(self._filters)

    @exclusive
    def forget_users(self, users: Tensor | Sequence[int] | int) -> None:
        """Rows of the model's tables that one of them alone has moved go back to their start."""
        self.head.forget_users(users)
        for model, learner in zip(self.encoders, self._filters, strict=True):
            for belief, parameter in learner.pairs(model):
                belief.forget(parameter, checks.indices("users", users, self.device))

    def diagnostics(self) -> dict[str, Tensor]:
        """`moved/<name>` is the root mean square distance of a tensor from its start."""
        by_learner = []
        for model, learner in zip(self.encoders, self._filters, strict=True):
            moved = [
                belief.change(parameter).double() for belief, parameter in learner.pairs(model)
            ]
            by_learner.append(torch.stack([learner.rollbacks, *moved]))
        names = ["rollbacks", *(f"moved/{name}" for name in self._filters[0].names)]
        figures = torch.stack(by_learner, -1).view(-1, *self.batch_shape).to(self.dtype)
        return self.head.diagnostics() | dict(zip(names, figures, strict=True))

    def _for_head(self, request: RawRequest, given: Given) -> tuple[Tensor, Given]:
        # The first offers are those of the model as it is.
        if (radius := self.radius if self.rounds else 0.0) != self.head.radius:
            self.head.radius = radius
        return super()._for_head(request, given)

    def _learn(self, offer: Offer, choice: Choice, rounds: list[RawRequest], is_late: bool) -> None:
        answers, learners = self.head.check_answer(offer, choice), len(rounds)

        def of(values: Tensor, learner: int) -> Tensor:
            return values.reshape(-1, learners, values.shape[-1])[:, learner]

        outputs, claims = [], []
        for n, (model, learner) in enumerate(zip(self.encoders, self._filters, strict=True)):
            users = None if answers.user is None else of(answers.user[..., None], n)[:, 0]
            with learner.differentiating(model, users) as claimed:
                outputs.append(utilities_of(model, rounds[n]))
            claims += claimed
        # The offer may be older than the model.
        offer = replace(offer, scores=self._joined(outputs, offer.items >= 0))
        slots = torch.arange(offer.items.shape[-1], device=self.device).expand_as(offer.items)
        with torch.no_grad():
            belief = forecast(
                self.head, answers.features, given_in(vars(offer)), slots, offer.score_deciles
            )
        trust = (1 + belief.mean[..., belief.terms.score]).flatten()
        similarity, expected = self.head.similarity.flatten(), belief.utilities.double()
        chosen = one_hot(answers.slot[..., 0], answers.is_open.shape[-1]).double()
        for n, (model, learner) in enumerate(zip(self.encoders, self._filters, strict=True)):
            groups = None if answers.groups is None else of(answers.groups, n)
            link = _Link(outputs[n].detach(), of(expected, n), trust[n], groups, similarity[n])
            recomputed = partial(link.recomputed, model, rounds[n])
            utilities = link.utilities(outputs[n], rounds[n].shown)
            seen = Evidence(utilities, recomputed, of(answers.is_open, n), of(chosen, n), is_late)
            if utilities.requires_grad:  # Replicas must draw alike, so the seed is the round.
                learner.step(model, seen, seeded_generator("probe", int(self.rounds), n))
        for claim in claims:
            claim()
        (self.head.revise if is_late else self.head.update)(offer, choice)


class _Link(NamedTuple):
    """From a model's output `[R, K]` to the log-odds that the head would make of it."""

    output: Tensor
    expected: Tensor  # The head's utilities for that output.
    trust: Tensor
    groups: Tensor | None
    similarity: Tensor

    def utilities(self, output: Tensor, shown: Tensor) -> Tensor:
        plain = self.expected + self.trust * (output - self.output)
        if self.groups is not None:
            plain = nests(plain, self.groups, self.similarity.to(plain), shown).utilities
        return plain.where(shown, 0)

    def recomputed(self, model: nn.Module, request: RawRequest, parameters: Named) -> Tensor:
        return self.utilities(utilities_of(model, request, parameters), request.shown)
