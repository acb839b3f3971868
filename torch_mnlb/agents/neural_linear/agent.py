"""A linear agent as the last layer of any encoder."""

import copy
import importlib
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._archives import Recipe
from torch_mnlb._files import section
from torch_mnlb._host import in_a_thread, warn
from torch_mnlb._state import is_plain
from torch_mnlb.agents.adaptive import Adaptive
from torch_mnlb.agents.guarded import Guarded
from torch_mnlb.agents.headed import Headed
from torch_mnlb.agents.neural_linear.background import Job, StoppedError
from torch_mnlb.agents.neural_linear.memory import Memory
from torch_mnlb.agents.neural_linear.refitting import REMEMBERED, Refit, Refitted, features_of
from torch_mnlb.agents.raw_request import RawRequest, raw_request
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.checking import check_revision, single_choices
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.encoders.inputs import Inputs, each, flat_weights
from torch_mnlb.offers import Given, Offer
from torch_mnlb.offers.feedback import Choice, Ranking, first_and_others, is_basket


class NeuralLinear(Headed):
    """`head` on the features of `encoder`, which it trains from a random start, or leaves frozen.

    The encoder is called as `encoder(items)` or `encoder(items, context)` on flat rows, and returns
    `[rows, d]`. A head with `dim = d + 1` also gets a constant feature. Each learner of a batched
    head trains its own copy. A learned encoder voids any guarantee of the head.

    Args:
        frozen: never change the encoder, and store no rounds.
        memory: the most rounds that are stored for refits; the oldest go first.
        first_refit, refit_growth: refit after this many rounds, and then whenever their number has
            grown by this factor, or by `memory`.
        penalty: the precision of a prior around the initial weights. By default it is 3, and the
            initial encoder serves for as long as it predicts the latest rounds better. With a
            number, every refit is kept.
        learning_rate, batch_size, seed: those of refits, which use Adam.
        background: refit in another thread, and swap the result in when it is ready.
        trainer: keywords for `lightning.Trainer`; with no limit given, `max_steps=200`.
        item_dims: the rank of one item's input, for calls with many requests and neither rewards
            nor mask.

    >>> from torch_mnlb import agents, encoders
    >>> agent = NeuralLinear(encoders.MLP(item_dim=5, dim=4), agents.Adaptive(4, capacity=2))
    >>> agent.select(torch.randn(10, 5)).features.shape
    torch.Size([2, 4])
    """

    anchor: Tensor
    next_refit: Tensor
    refit_losses: Tensor
    rollbacks: Tensor
    swaps: Tensor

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
        penalty: float | None = None,
        background: bool = False,
        batch_size: int = 256,
        trainer: Mapping[str, object] | None = None,
        item_dims: int | None = None,
        seed: int = 0,
    ) -> None:
        if isinstance(head, Guarded):
            raise TypeError("a learned encoder would void the guard's bound; guard fixed features")
        if not isinstance(encoder, nn.Module) or not isinstance(head, LinearAgent):
            got = f"{type(encoder).__name__} and {type(head).__name__}"
            raise TypeError(f"encoder must be an nn.Module and head a linear agent, got {got}")
        super().__init__(**head.placement)
        self.frozen = frozen or not any(part.requires_grad for part in encoder.parameters())
        # Callbacks and loggers are code, which a saved agent never holds.
        stored = {k: v for k, v in section(self._arguments, "trainer").items() if is_plain(v)}
        self._arguments |= {"frozen": self.frozen, "trainer": stored}
        self.refit_growth = checks.positive("refit_growth", refit_growth)
        if refit_growth <= 1:
            raise ValueError(f"refit_growth must be above 1, got {refit_growth}")
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        self.penalty = checks.optional("penalty", penalty, None, or_zero=True)
        self.background, self._job = checks.flag("background", background), Job()
        self.batch_size = checks.integer("batch_size", batch_size)
        self.item_dims = None if item_dims is None else checks.integer("item_dims", item_dims, 0)
        self.seed, self.trainer_settings = checks.integer("seed", seed, 0), dict(trainer or {})
        self._hold(encoder, head, not self.frozen)
        self.memory = Memory(checks.integer("memory", memory), self.device, not self.frozen)
        anchor = self._zeros(0) if self.frozen else flat_weights(encoder).detach().to(self.device)
        first, none = checks.integer("first_refit", first_refit), self._zeros(dtype=torch.long)
        self._keep(anchor=anchor, next_refit=self._counter(first), refit_losses=self._zeros())
        self._keep(rollbacks=none, swaps=none)
        if self.trainer_settings and not self.frozen:
            from torch_mnlb.training.trainer import make_trainer

            # Bad settings should fail now, not at the first refit.
            make_trainer(self.trainer_settings, self.device)
        if background and not self.frozen:
            # A later import would stall a request.
            importlib.import_module("torch_mnlb.training.refit")

    @property
    def encoder(self) -> nn.Module:
        """The module that was passed in; in a batch, the first learner's."""
        return self.encoders[0]

    @exclusive
    def update(self, offer: Offer, choice: Choice = None, *, ranking: Ranking = None) -> None:
        """Learn from an answer, and refit if it is time. The offer may predate a refit."""
        repeats = 0
        if ranking is not None or is_basket(choice):
            offer, choice, repeats = single_choices(self, offer, choice, ranking)
        current, rows = self.check_answer(offer, choice)
        self.head.update(current, choice)
        self.head.rounds.sub_(repeats)
        if rows and len(rows["slot"]):
            self.memory.append(rows)
            if self._job.running:
                self._job.arrivals.append({name: value.clone() for name, value in rows.items()})
            elif self.memory.seen >= self.next_refit:
                self.refit()

    @exclusive
    def revise(self, offer: Offer, choice: Choice) -> None:
        """The stored round is corrected too, so that a refit keeps the purchase."""
        check_revision(self.head)
        first, others = first_and_others(offer, choice)
        current, rows = self.check_answer(offer, first)
        self.head.revise(current, first)
        if rows:
            self.memory.revise(rows)
            if self._job.running:
                late = {name: value.clone() for name, value in rows.items()}
                self._job.arrivals.append(late | {"late": late["slot"]})
        if others is not None:
            rounds = self.head.rounds.clone()
            self.update(*others)
            self.head.rounds.copy_(rounds)

    @exclusive
    def refit(self) -> None:
        """Train on the stored rounds now, or in the background if none is under way there."""
        if not self.memory.seen or self._job.running:
            return
        job = self._job = Job()
        with torch.inference_mode(False):
            encoders, weight = list(copy.deepcopy(self.encoders)), self.head.weight.clone()
            stored = self.anchor, self.memory.rows(), int(self.memory.seen)
            settings = self.penalty, self.learning_rate, self.batch_size, self.trainer_settings
            knows_more = max(self.memory.seen, self.head.rounds) > len(stored[1]["slot"])
            has_effects = knows_more and isinstance(self.head, Adaptive)
            heads = self.head, copy.deepcopy(self.head) if has_effects else None, weight
            parts = encoders, *heads, *stored, *settings, self.seed, job.pause
            refit = Refit(*parts)
        if self.background:
            job.start(lambda: self._refit_beside(refit, job))
            return
        try:
            self._swap(in_a_thread(refit.run), refit.seen)
        finally:
            job.stopping = True  # After Ctrl-C, the thread would train on for nothing.

    @exclusive
    def forget_users(self, users: Tensor | Sequence[int] | int) -> None:
        """Their stored rounds go too, and a refit that is under way starts again."""
        self.head.forget_users(users)
        self.memory.erase(checks.indices("users", users, self.device))
        self._job.stopping, self._job = True, Job()

    def wait_for_refit(self) -> None:
        """Return once a background refit has ended and its result serves."""
        self._job.wait()

    def diagnostics(self) -> dict[str, Tensor]:
        counts = {"rollbacks": self.rollbacks, "encoder_swaps": self.swaps}
        refits = each(lambda count: count.to(self.dtype), counts)
        refits["refit_loss"] = self.refit_losses.clone()
        return self.head.diagnostics() | (refits if self.refit_losses.any() else {})

    def _refit_beside(self, refit: Refit, job: Job) -> None:
        """The background job: train, catch up on the answers since, and swap under the lock."""

        def arrivals() -> list[dict[str, Tensor]]:
            with self._lock.held:
                job.pause()
                taken, job.arrivals = job.arrivals, []
                return taken

        try:
            result = refit.run()
            for _ in range(2):  # A second pass leaves little to do under the lock.
                result.catch_up(arrivals())
            with self._lock.held:
                result.catch_up(arrivals())
                self._swap(result, refit.seen)
                job.end()
        except StoppedError:
            pass
        except BaseException as error:  # Lightning exits where a callback is interrupted
            with self._lock.held:
                self._schedule(refit.seen)
            message = f"a background refit failed, and the encoder stays: {error!r}"
            warn(message)

    def _swap(self, result: Refitted, seen: int) -> None:
        outcomes, encoders, head = result
        if head is not None:
            state = head.state_dict()
            # These owe nothing to the encoder, and go on from where they are.
            own = self.head.state_dict().items()
            state |= {k: value for k, value in own if "random." in k or k.endswith("droughts")}
            self.encoders.load_state_dict(nn.ModuleList(encoders).state_dict())
            self.head.load_state_dict(state)
        figures = [(o.loss, o.diverged, o.encoder is not None) for o in outcomes]
        by_figure = self.refit_losses.new_tensor(figures).T
        losses, diverged, swapped = by_figure.reshape(3, *self.batch_shape)
        self.refit_losses.copy_(losses)
        self.rollbacks.add_(diverged.long())
        self.swaps.add_(swapped.long())
        self._schedule(seen)
        if diverged.any():
            warn("a refit diverged and was rolled back; lower learning_rate")

    def _schedule(self, seen: int) -> None:
        self.next_refit.fill_(min(math.ceil(seen * self.refit_growth), seen + self.memory.limit))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: object) -> None:
        self._job.stopping = True  # The job trains on rounds that are being replaced.
        self._job = Job()
        super()._load_from_state_dict(state, prefix, *args)

    def encode(self, inputs: Inputs, context: Inputs | None = None) -> Tensor:
        """The head's features `[..., N, dim]`, for raw inputs as `select` takes them."""
        request = raw_request(inputs, context, None, None, self.batch_shape, self.item_dims)
        return self._features(request)

    def _request(
        self,
        inputs: Inputs,
        context: Inputs | None,
        rewards: Tensor | None,
        mask: Tensor | None,
        given: Given,
        rank: int | None = None,
    ) -> RawRequest:
        self._job.last_request = time.monotonic()
        return raw_request(inputs, context, rewards, mask, self.batch_shape, self.item_dims, rank)

    def _for_head(self, request: RawRequest, given: Given) -> tuple[Tensor, Given]:
        return self._features(request), given

    def _features(self, request: RawRequest) -> Tensor:
        return features_of(list(self.encoders), request, self.head)

    def check_answer(self, offer: Offer, choice: Choice) -> tuple[Offer, dict[str, Tensor]]:
        """The offer in the present features, and its rows for the memory."""
        self.head.check_answer(offer, choice)
        if self.frozen:
            return offer, {}
        if offer.items.shape[-1] > self.capacity:
            raise ValueError(
                f"offer has {offer.items.shape[-1]} slots, above capacity {self.capacity}"
            )
        offer = offer.to(self.device).widened(self.capacity)
        request = self._offered(offer)
        chosen = checks.choice(choice, offer.items.shape[:-1], self.device)
        slot = torch.where(chosen < 0, -1, (offer.items == chosen.unsqueeze(-1)).long().argmax(-1))
        given = {key: value for key in REMEMBERED if (value := getattr(offer, key)) is not None}
        requests = slot.dim() - len(self.batch_shape)
        count = math.prod(slot.shape[:requests])
        rows = request.as_rows() | {"slot": slot} | given
        rows = each(lambda value: value.reshape(count, *value.shape[requests:]), rows)
        self.memory.check(rows)
        return replace(offer, features=self._features(request)), rows

    def _recipe(self) -> Recipe:
        return super()._recipe() | {"head": self.head._recipe()}
