"""The usual way to fine-tune online, as a baseline: ε-greedy offers and an optimizer's steps."""

from collections.abc import Callable, Mapping
from typing import Unpack

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_mnlb import _checks as checks
from torch_mnlb._randomness import standard_normal
from torch_mnlb._state import Placement
from torch_mnlb.agents.controls import Uniform
from torch_mnlb.agents.fine_tuned.base import ModelAgent, check_model, utilities_of
from torch_mnlb.agents.raw_request import RawRequest
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.functional import best_assortment
from torch_mnlb.model.likelihood import Logit
from torch_mnlb.offers import Given, Offer, Request
from torch_mnlb.offers.feedback import Choice


class _Dithering(Uniform):
    """The best offer for the scores, or with probability `epsilon` a random one."""

    takes_scores_and_ids = True

    def __init__(
        self,
        capacity: int,
        epsilon: float,
        outside_option: bool,
        seed: int | None,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(1, capacity, seed=seed, **placement)
        self.epsilon = checks.positive("epsilon", epsilon, or_zero=True, at_most=1)
        self.outside_option = checks.flag("outside_option", outside_option)

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        assert request.scores is not None
        draws = standard_normal(generator, (*request.scores.shape[:-1], 1), self.weight)
        explores = torch.special.ndtr(draws) < self.epsilon
        return super().choose(request, generator).where(explores, request.best(request.scores))

    def predict(self, features: Tensor, **given: Unpack[Given]) -> tuple[Tensor, Tensor, Tensor]:
        return given["scores"], given["scores"].clone(), given["scores"].clone()

    def warm_up_kernels(self) -> None:
        best_assortment(torch.ones(2), torch.ones(2), 1)

    _chances, _propensities = LinearAgent._chances, LinearAgent._propensities


class EpsilonGreedy(ModelAgent):
    """Takes one step of a torch optimizer on the mean loss of each call to `update`.

    Args:
        model, capacity, outside_option, seed, placement: as for `FineTuned`.
        epsilon: the share of offers that are random.
        optimizer: a class of `torch.optim`, or its name. Any other class works, but is not saved.
        learning_rate, settings: its `lr`, and its other keywords.
    """

    def __init__(
        self,
        model: nn.Module,
        capacity: int,
        *,
        epsilon: float = 0.05,
        optimizer: str | Callable[..., torch.optim.Optimizer] = "Adam",
        learning_rate: float = 0.005,
        settings: Mapping[str, object] | None = None,
        outside_option: bool = True,
        seed: int | None = None,
        **placement: Unpack[Placement],
    ) -> None:
        placement.setdefault("device", next(check_model(model).parameters()).device)
        head = _Dithering(capacity, epsilon, outside_option, seed, **placement)
        super().__init__(model, head)
        kind = getattr(torch.optim, optimizer, None) if isinstance(optimizer, str) else optimizer
        if not callable(kind):
            raise ValueError(f"optimizer must be a class of torch.optim, got {optimizer!r}")
        if vars(torch.optim).get(name := getattr(kind, "__name__", "")) == kind:
            self._arguments["optimizer"] = name
        # The loss is summed over the learners, so one optimizer can step them all.
        trained = [part for part in self.encoders.parameters() if part.requires_grad]
        rate = checks.positive("learning_rate", learning_rate, or_zero=True)
        self._optimizer: torch.optim.Optimizer = kind(trained, lr=rate, **(settings or {}))

    def _learn(self, offer: Offer, choice: Choice, rounds: list[RawRequest], is_late: bool) -> None:
        answers = self.head.check_answer(offer, choice)

        def loss() -> Tensor:
            self._optimizer.zero_grad()
            outputs = list(map(utilities_of, self.encoders, rounds))
            self._joined(outputs, offer.items >= 0)
            utilities = torch.stack(outputs, -2).view(offer.items.shape)
            losses = (
                -pad(utilities, (0, 1))
                if is_late
                else Logit.among(utilities, answers.is_open).losses()
            )
            mean = losses.gather(-1, answers.slot).sum() / len(outputs[0])
            mean.backward()
            return mean.detach()

        self._optimizer.step(loss)  # type: ignore[arg-type]
        self._optimizer.zero_grad()
        (self.head.revise if is_late else self.head.update)(offer, choice)

    def _save_to_state_dict(
        self, destination: dict[str, Tensor], prefix: str, keep_vars: bool
    ) -> None:
        for number, state in self._optimizer.state_dict()["state"].items():
            if all(isinstance(value, Tensor | int | float) for value in state.values()):
                for name, value in state.items():
                    destination[f"{prefix}optimizer:{number}:{name}"] = torch.as_tensor(value)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: object) -> None:
        own: dict[int, dict[str, Tensor]] = {}
        for key in [key for key in state if key.startswith(f"{prefix}optimizer:")]:
            _, number, name = key.removeprefix(prefix).split(":")
            own.setdefault(int(number), {})[name] = state.pop(key).clone()
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": own})
        super()._load_from_state_dict(state, prefix, *args)
