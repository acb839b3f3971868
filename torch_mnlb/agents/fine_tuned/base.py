"""Calling a model of utilities on requests and on answered offers."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._constants import MAX_MAGNITUDE
from torch_mnlb.agents.headed import Headed
from torch_mnlb.agents.raw_request import RawRequest, raw_request
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.checking import check_revision, single_choices
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.encoders.inputs import Inputs, Named, each, evaluating, named, output_of, shapes_of
from torch_mnlb.offers import Given, Offer
from torch_mnlb.offers.feedback import Choice, Ranking, first_and_others, is_basket


class ModelAgent(Headed):
    """The `head` gets the utilities of a copy of `model` as its scores. A subclass trains it."""

    def __init__(self, model: nn.Module, head: LinearAgent) -> None:
        super().__init__(**head.placement)
        with torch.inference_mode(False):
            own = copy.deepcopy(model).to(self.device).eval()
            for parameter in own.parameters():
                parameter.data, parameter.grad = parameter.data.contiguous(), None
            self._hold(own, head)
        self.supports |= {"rankings"}

    @property
    def model(self) -> nn.Module:
        """The agent's copy of the model, as it now is; in a batch, the first learner's."""
        return self.encoders[0]

    @property
    def rounds(self) -> Tensor:
        return self.head.rounds

    @exclusive
    def update(self, offer: Offer, choice: Choice = None, *, ranking: Ranking = None) -> None:
        repeats = 0
        if ranking is not None or is_basket(choice):
            offer, choice, repeats = single_choices(self, offer, choice, ranking)
        self._learn_if_any(offer, choice, is_late=False)
        self.head.rounds.sub_(repeats)

    @exclusive
    def revise(self, offer: Offer, choice: Choice) -> None:
        check_revision(self)
        first, others = first_and_others(offer, choice)
        self._learn_if_any(offer, first, is_late=True)
        if others is not None:
            rounds = self.head.rounds.clone()
            self.update(*others)
            self.head.rounds.copy_(rounds)

    def check_answer(self, offer: Offer, choice: Choice) -> object:
        self.head.check_answer(offer, choice)
        return self._scores(self._offered(offer))

    def train(self, mode: bool = True) -> Self:
        """The model stays in evaluation mode, so dropout and batch statistics are off."""
        return super().train(False)

    def _learn(self, offer: Offer, choice: Choice, rounds: list[RawRequest], is_late: bool) -> None:
        """Learn from an answer. `rounds` has each learner's offered items, `[R, K, ...]`."""
        raise NotImplementedError

    def _learn_if_any(self, offer: Offer, choice: Choice, is_late: bool) -> None:
        if not isinstance(offer, Offer) or not (offer.items >= 0).any():
            return (self.head.revise if is_late else self.head.update)(offer, choice)
        with torch.inference_mode(False), torch.enable_grad():
            rounds = self._by_learner(self._offered(offer), clone=True)
            self._learn(offer.to(self.device), choice, rounds, is_late)

    def _request(
        self,
        inputs: Inputs,
        context: Inputs | None,
        rewards: Tensor | None,
        mask: Tensor | None,
        given: Given,
        rank: int | None = None,
    ) -> RawRequest:
        if rank is None and (items := named("items", inputs)):
            per_item = [rewards, mask, given.get("scores"), given.get("ids"), given.get("groups")]
            shapes = [part.shape for part in per_item if isinstance(part, Tensor) and part.dim()]
            rank = _rank(min(items.values(), key=Tensor.dim), shapes, len(self.batch_shape) + 1)
        return raw_request(inputs, context, rewards, mask, self.batch_shape, None, rank)

    def _for_head(self, request: RawRequest, given: Given) -> tuple[Tensor, Given]:
        """Any scores of the caller's own become the head's one feature, if it has one."""
        scores = self._scores(request)
        own = given.get("scores")
        own = (
            0 * scores if own is None else checks.per_item("scores", own, scores.shape, self.device)
        )
        return own.unsqueeze(-1).to(scores), given | {"scores": scores}

    def _scores(self, request: RawRequest) -> Tensor:
        """The utilities `[..., N]` that each learner's model gives."""
        if not request.shown.any():
            return torch.zeros(request.shown.shape, dtype=torch.float64, device=self.device)
        with evaluating(self.encoders):
            each_learner = list(map(utilities_of, self.encoders, self._by_learner(request)))
        return self._joined(each_learner, request.shown)

    def _joined(self, each_learner: list[Tensor], shown: Tensor) -> Tensor:
        scores = torch.stack(each_learner, -2).detach().view(shown.shape)
        if not checks.magnitude(scores) <= MAX_MAGNITUDE:
            raise ValueError("the model gives a utility that is not finite, or is beyond 1e12")
        return scores

    def _by_learner(self, request: RawRequest, clone: bool = False) -> list[RawRequest]:
        """Requests `[R, N, ...]`. What is not shown may be anything, so a real item stands in."""
        *leading, candidates = request.shown.shape
        count, learners = request.shown.shape[:-1].numel(), len(self.encoders)
        shown = request.shown.reshape(count, candidates).to(self.device)
        items, context = (
            each(lambda v: v.reshape(count, *v.shape[len(leading) :]).to(self.device), part)
            for part in (request.items, request.context)
        )
        if not shown.all():
            places = torch.arange(shown.numel(), device=self.device).view_as(shown)
            own = places.gather(1, shown.long().argmax(1, keepdim=True))
            stand_in = own.where(shown.any(1, keepdim=True), shown.flatten().long().argmax())
            items = each(lambda v: v.flatten(0, 1)[places.where(shown, stand_in)], items)
        # An offer that was made in inference mode cannot be part of a graph.
        rows = each(
            Tensor.clone if clone else Tensor.detach, RawRequest(items, context, shown).as_rows()
        )
        return [
            RawRequest.from_rows({k: v[n::learners] for k, v in rows.items()})
            for n in range(learners)
        ]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The model follows a parent to another device, but keeps its precision, as state does."""

        def move(value: Tensor) -> Tensor:
            moved = fn(value)
            return moved if moved.dtype == value.dtype else value.to(moved.device)

        return super()._apply(move, recurse)


def utilities_of(model: nn.Module, request: RawRequest, parameters: Named | None = None) -> Tensor:
    """`[R, N]` in float64, and zero where nothing is shown. `parameters` replace its own."""
    arguments = [request.items, *([request.context] if request.context else [])]
    replaced = None
    if parameters:
        replaced = lambda *given: torch.func.functional_call(model, parameters, given)  # noqa: E731
    found = output_of(model, *arguments, method=replaced)
    if not isinstance(found, Tensor) or found.shape != request.shown.shape:
        got = list(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(
            f"the model must map inputs {shapes_of(*arguments)} to utilities "
            f"{list(request.shown.shape)}, got {got}"
        )
    return found.double().where(request.shown, 0)


def check_model(model: object) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("model has no parameter that requires grad; give its scores to Adaptive")
    return model


def _rank(items: Tensor, per_item: list[torch.Size], single: int) -> int:
    """The number of dimensions `[..., N]`, which is `single` for one request to each learner."""
    if (most := max(map(len, per_item), default=0)) > single or items.dim() <= single:
        return max(most, single)
    fits = [all(shape[-1] == size for shape in per_item) for size in items.shape[single - 1 :]]
    are_vectors = items.is_floating_point() and items.dim() == single + 1
    return single if not fits[1] or (fits[0] and are_vectors) else single + 1
