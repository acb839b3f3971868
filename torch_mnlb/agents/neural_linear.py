"""A linear agent as the last layer of any encoder."""

import copy
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._state import is_plain, seeded_generator
from torch_mnlb.core.agent import Agent, exclusive
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.encoders.inputs import Inputs, encode, evaluating, flat_weights, with_constant
from torch_mnlb.encoders.learned import REBUILDABLE
from torch_mnlb.exploration import Intervals
from torch_mnlb.functional import Rules
from torch_mnlb.offers.indices import checked_items, offered_rows
from torch_mnlb.offers.memory import Memory
from torch_mnlb.offers.offer import Offer
from torch_mnlb.offers.raw_request import RawRequest, raw_request

# Stored rounds are encoded this many at a time.
_ENCODED_TOGETHER = 1024


class NeuralLinear(Agent):
    """`head` on the features of `encoder`, which is refitted at geometrically spaced times.

    The encoder is called as `encoder(items)` or `encoder(items, context)` on flat rows, and returns
    `[rows, d]`. A head with `dim = d + 1` also gets a constant feature. Each learner of a batched
    head trains its own copy. A learned encoder voids any guarantee of the head.

    Args:
        frozen: never change the encoder, and store no rounds.
        memory: the most rounds that are stored for refits; the oldest go first.
        first_refit, refit_growth: refit after this many rounds, and then whenever their number
            has grown by this factor, or by `memory`.
        penalty: the precision of a prior around the encoder's initial weights.
        trainer: keywords for `lightning.Trainer`; by default `max_steps=200`.
        item_dims: the rank of one item's input, for calls with many requests and neither
            rewards nor mask.
    """

    anchor: Tensor
    next_refit: Tensor
    refit_losses: Tensor
    rollbacks: Tensor

    def __init__(
        self,
        encoder: nn.Module,
        head: LinearAgent,
        *,
        frozen: bool = False,
        memory: int = 10_000,
        first_refit: int = 50,
        refit_growth: float = 1.5,
        learning_rate: float = 0.02,
        penalty: float = 3.0,
        batch_size: int = 256,
        trainer: Mapping[str, Any] | None = None,
        item_dims: int | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(encoder, nn.Module) or not isinstance(head, LinearAgent):
            got = f"{type(encoder).__name__} and {type(head).__name__}"
            raise TypeError(f"encoder must be an nn.Module and head a linear agent, got {got}")
        super().__init__(**head.placement)
        self.frozen = frozen or not any(part.requires_grad for part in encoder.parameters())
        # Callbacks and loggers are code, which a saved agent never holds.
        stored = {k: v for k, v in (self._arguments["trainer"] or {}).items() if is_plain(v)}
        self._arguments |= {"frozen": self.frozen, "trainer": stored}
        self.refit_growth = checks.positive("refit_growth", refit_growth)
        if refit_growth <= 1:
            raise ValueError(f"refit_growth must be above 1, got {refit_growth}")
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        self.penalty = checks.positive("penalty", penalty, or_zero=True)
        self.batch_size = checks.integer("batch_size", batch_size)
        self.item_dims = None if item_dims is None else checks.integer("item_dims", item_dims, 0)
        self.seed, self.trainer_settings = checks.integer("seed", seed, 0), dict(trainer or {})
        self.head, self.capacity = head, head.capacity
        learners = 1 if self.frozen else math.prod(self.batch_shape)
        self.encoders = nn.ModuleList(
            [encoder, *(copy.deepcopy(encoder) for _ in range(1, learners))]
        )
        self.memory = Memory(checks.integer("memory", memory), self.device)
        self._keep(
            anchor=(self._zeros(0) if self.frozen else flat_weights(encoder)).to(self.device),
            next_refit=self._counter(checks.integer("first_refit", first_refit)),
            refit_losses=self._zeros(),
            rollbacks=self._zeros(dtype=torch.long),
        )
        if self.trainer_settings and not self.frozen:
            from torch_mnlb.training.refit import make_trainer

            make_trainer(self.trainer_settings, self.device)  # fail now, not at the first refit

    @property
    def encoder(self) -> nn.Module:
        """The module that was passed in; in a batch, the first learner's."""
        return self.encoders[0]

    @exclusive
    def select(
        self,
        inputs: Inputs,
        rewards: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        context: Inputs | None = None,
        rules: Rules | None = None,
    ) -> Offer:
        """As for the head, with raw `inputs` `[..., N, *item]` and `context` `[..., *user]`."""
        request = raw_request(inputs, context, rewards, mask, self.batch_shape, self.item_dims)
        offer = self.head.select(self._features(request), rewards, mask, rules=rules)
        return self._with_inputs(offer, request)

    @exclusive
    def offer_from_items(
        self, inputs: Inputs, items: Tensor, *, context: Inputs | None = None
    ) -> Offer:
        """`Offer.from_items` for raw inputs."""
        rank = checks.indices("items", items, self.device).dim()
        request = raw_request(inputs, context, None, None, self.batch_shape, None, rank)
        shown = checked_items(items, request.shown.shape, self.device)
        return self._with_inputs(Offer.from_items(self._features(request), shown), request)

    @exclusive
    def predict(self, inputs: Inputs, *, context: Inputs | None = None) -> Intervals:
        request = raw_request(inputs, context, None, None, self.batch_shape, self.item_dims)
        return self.head.predict(self._features(request))

    @exclusive
    def offer_probabilities(
        self,
        /,
        inputs: Inputs,
        rewards: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        context: Inputs | None = None,
        **options: Any,
    ) -> Tensor:
        request = raw_request(inputs, context, rewards, mask, self.batch_shape, self.item_dims)
        return self.head.offer_probabilities(self._features(request), rewards, mask, **options)

    @exclusive
    def update(self, offer: Offer, choice: Tensor | int) -> None:
        """Learn from an answer, and refit if it is time. The offer may predate a refit."""
        current, rows = self.check_answer(offer, choice)
        self.head.update(current, choice)
        if rows and len(rows["slot"]):
            self.memory.append(rows)
            if self.memory.seen >= self.next_refit:
                self.refit()

    @exclusive
    def refit(self) -> None:
        """Train on the stored rounds now, then rebuild the head in the new features."""
        seen = int(self.memory.seen)
        if not seen:
            return
        with torch.inference_mode(False):
            stored = self.memory.rows()
            trained = [self._train(learner, stored) for learner in range(len(self.encoders))]
            encoders = nn.ModuleList(encoder for encoder, _ in trained)
            kept = torch.tensor(
                [new is old for new, old in zip(encoders, self.encoders, strict=True)]
            )
            if not kept.all():
                head = self._rebuilt_head(encoders, stored)
                self.encoders.load_state_dict(encoders.state_dict())
                self.head.load_state_dict(head)
        with torch.inference_mode():
            losses = self.refit_losses.new_tensor([loss for _, loss in trained])
            self.refit_losses.copy_(losses.view(self.batch_shape))
            self.rollbacks.add_(kept.view(self.batch_shape).to(self.device))
            self.next_refit.fill_(
                min(math.ceil(seen * self.refit_growth), seen + self.memory.limit)
            )
        if kept.any():
            warnings.warn("a refit diverged and was rolled back; lower learning_rate", stacklevel=2)

    def diagnostics(self) -> dict[str, Tensor]:
        refits = {
            "refit_loss": self.refit_losses.clone(),
            "rollbacks": self.rollbacks.to(self.dtype),
        }
        return self.head.diagnostics() | (refits if self.refit_losses.any() else {})

    def _features(self, request: RawRequest, encoders: nn.ModuleList | None = None) -> Tensor:
        if not request.shown.any():  # many encoders cannot take zero rows
            return torch.zeros(*request.shown.shape, self.head.dim, device=self.device)
        encoders = self.encoders if encoders is None else encoders
        with evaluating(encoders):
            if len(encoders) == 1:
                features = encode(encoders[0], *request)
            else:
                own = request.by_learner(self.batch_shape)
                parts = [
                    encode(encoder, *part) for encoder, part in zip(encoders, own, strict=True)
                ]
                features = torch.stack(parts, -3).view(*request.shown.shape, parts[0].shape[-1])
        return with_constant(features, self.head.dim)

    def _with_inputs(self, offer: Offer, request: RawRequest) -> Offer:
        if self.frozen:
            return offer
        inputs = {
            name: offered_rows(value.detach(), offer.items.to(value.device))
            for name, value in request.items.items()
        }
        context = {name: value.detach().clone() for name, value in request.context.items()}
        return replace(offer, inputs=inputs, context=context)

    def check_answer(self, offer: Offer, choice: Tensor | int) -> tuple[Offer, dict[str, Tensor]]:
        """The offer in the present features, and its rows for the memory."""
        self.head.check_answer(offer, choice)
        if self.frozen:
            return offer, {}
        if not offer.inputs:
            raise ValueError("offer holds no raw inputs; make it with select or offer_from_items")
        if offer.items.shape[-1] > self.capacity:
            raise ValueError(
                f"offer has {offer.items.shape[-1]} slots, above capacity {self.capacity}"
            )
        offer = offer.to(self.device).widened(self.capacity)
        request = RawRequest(offer.inputs, offer.context, offer.items >= 0).checked()
        chosen = checks.choice(choice, offer.items.shape[:-1], self.device)
        slot = torch.where(chosen < 0, -1, (offer.items == chosen.unsqueeze(-1)).long().argmax(-1))
        requests = slot.dim() - len(self.batch_shape)
        count = math.prod(slot.shape[:requests])
        rows = {
            name: value.reshape(count, *value.shape[requests:])
            for name, value in (request.as_rows() | {"slot": slot}).items()
        }
        self.memory.check(rows)
        return replace(offer, features=self._features(request)), rows

    def _train(self, learner: int, stored: dict[str, Tensor]) -> tuple[nn.Module, float]:
        """A trained copy of a learner's encoder, or on failure the original, and its loss."""
        # Lightning takes seconds to import, so only a refit pays for it.
        from torch_mnlb.training import ChoiceData, ChoiceModel
        from torch_mnlb.training.refit import refit

        rank, encoder = len(self.batch_shape), self.encoders[learner]
        own = {
            name: value.reshape(len(value), -1, *value.shape[rank + 1 :])[:, learner]
            for name, value in stored.items()
        }
        items, context, shown = RawRequest.from_rows(own)
        given = items.get("", items), own["slot"], shown, context.get("", context or None)
        data = ChoiceData(*given, batch_size=self.batch_size)
        model = ChoiceModel(
            copy.deepcopy(encoder),
            self.head.dim,
            self.learning_rate,
            self.penalty / len(shown),
            anchor=self.anchor.clone(),
            outside_option=self.head.outside_option,
        ).to(self.device)
        model.weight.data.copy_(self.head.weight.reshape(-1, self.head.dim)[learner])
        seed = seeded_generator(self.seed, int(self.memory.seen), learner).initial_seed()
        before, after = refit(model, data, self.trainer_settings, seed)
        # Noise may leave a sound refit a little worse, but never worse than blind guessing too.
        guessing = shown.sum(-1).add(1).log().mean().item()
        if math.isfinite(after) and after <= max(before, guessing):
            return model.encoder, after
        return encoder, before if math.isfinite(before) else guessing

    def _rebuilt_head(
        self, encoders: nn.ModuleList, stored: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """The state of a head that has learned the stored rounds in the features of `encoders`."""
        chunks = zip(*(value.split(_ENCODED_TOGETHER) for value in stored.values()), strict=True)
        requests = (RawRequest.from_rows(dict(zip(stored, chunk, strict=True))) for chunk in chunks)
        features = torch.cat([self._features(request, encoders) for request in requests])
        slots = torch.where(stored["shown"], torch.arange(self.capacity, device=self.device), -1)
        head = self.head.rebuilt()
        head.learn_log([(Offer(slots, features), stored["slot"])])
        head.random = self.head.random
        return head.state_dict()

    def recipe(self) -> dict[str, Any]:
        name = type(self.encoder).__name__
        known = REBUILDABLE.get(name) is type(self.encoder)
        encoder = {
            "class": name,
            "arguments": vars(self.encoder).get("_arguments", {}) if known else None,
        }
        return super().recipe() | {"head": self.head.recipe(), "encoder": encoder}
