"""New encoders, and a head rebuilt for them, from a `NeuralLinear`'s stored rounds.

Nothing here changes the agent, so it can run beside its other calls.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from torch_mnlb._randomness import seeded_generator
from torch_mnlb.agents.adaptive import Adaptive
from torch_mnlb.agents.forecasts import forecast
from torch_mnlb.agents.raw_request import RawRequest
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.encoders.inputs import Named, each, encode, evaluating, flat_weights, with_constant
from torch_mnlb.functional import mnl_nll
from torch_mnlb.offers import GIVEN, Offer, given_in

if TYPE_CHECKING:
    from torch_mnlb.training import ChoiceData
    from torch_mnlb.training.refit import Training

REMEMBERED = (*GIVEN, "score_deciles")  # What is stored of an offer, besides its raw inputs.
# Stored rounds are encoded this many at a time.
_ENCODED_TOGETHER = 1024
_DEFAULT_PENALTY = 3.0
_HELD_OUT_SHARE = 0.2
_LEAST_HELD_OUT = 100  # Fewer rounds cannot judge an encoder, and a later refit can take it back.
_CLEAR = 2.0  # In standard errors.


class Outcome(NamedTuple):
    """One learner's refit. `encoder` is `None` where the present one stays."""

    encoder: nn.Module | None
    loss: float
    diverged: bool = False


def features_of(encoders: Sequence[nn.Module], request: RawRequest, head: LinearAgent) -> Tensor:
    """The head's input. Several encoders each serve their own learner."""
    if not request.shown.any():  # Many encoders cannot take zero rows.
        return torch.zeros(*request.shown.shape, head.dim, device=head.device)
    with evaluating(nn.ModuleList(encoders)):
        if len(encoders) == 1:
            features = encode(encoders[0], *request)
        else:
            own = request.by_learner(head.batch_shape)
            parts = [encode(encoder, *part) for encoder, part in zip(encoders, own, strict=True)]
            features = torch.stack(parts, -3).view(*request.shown.shape, parts[0].shape[-1])
    return with_constant(features, head.dim).to(head.device)


def as_answers(
    encoders: Sequence[nn.Module], rows: Named, head: LinearAgent
) -> tuple[Offer, Tensor]:
    """Stored rounds as an offer in the features of `encoders`, and its choices."""
    chunks = zip(*(value.split(_ENCODED_TOGETHER) for value in rows.values()), strict=True)
    requests = (RawRequest.from_rows(dict(zip(rows, chunk, strict=True))) for chunk in chunks)
    features = torch.cat([features_of(encoders, request, head) for request in requests])
    shown = rows["shown"]
    slots = torch.where(shown, torch.arange(shown.shape[-1], device=shown.device), -1)
    given = {name: rows[name] for name in REMEMBERED if name in rows}
    return Offer(slots, features, {}, {}, **given), rows["slot"]


class Refitted(NamedTuple):
    """The encoders to go on with, and their head if any of them is new."""

    outcomes: list[Outcome]
    encoders: list[nn.Module]
    head: LinearAgent | None

    def catch_up(self, arrivals: list[Named]) -> None:
        for names, alike in groupby(arrivals if self.head is not None else (), key=set):
            assert self.head is not None
            parts = list(alike)
            rows = {name: torch.cat([part[name] for part in parts]) for name in names}
            learn = self.head.revise if "late" in names else self.head.update
            learn(*as_answers(self.encoders, rows, self.head))


@dataclass(frozen=True)
class Refit:
    """A snapshot of all that a refit reads. `seen` counts the rounds up to the last of `stored`.

    `former` is a copy of an `Adaptive` head, if it knows more rounds than are stored.
    """

    encoders: Sequence[nn.Module]
    head: LinearAgent
    former: LinearAgent | None
    weight: Tensor
    anchor: Tensor
    stored: Named
    seen: int
    penalty: float | None
    learning_rate: float
    batch_size: int
    trainer: dict[str, object]
    seed: int
    pause: Callable[[float], None]

    def run(self) -> Refitted:
        outcomes = [self._outcome(learner) for learner in range(len(self.encoders))]
        pairs = zip(outcomes, self.encoders, strict=True)
        encoders = [old if new.encoder is None else new.encoder for new, old in pairs]
        changed = any(outcome.encoder is not None for outcome in outcomes)
        head = self.head_for(encoders, self.stored) if changed else None
        if isinstance(head, Adaptive) and self.former is not None:
            _keep_older_effects(head, self.former, self.head_for(self.encoders, self.stored))
        return Refitted(outcomes, encoders, head)

    def head_for(
        self, encoders: Sequence[nn.Module], rows: Named, **changes: object
    ) -> LinearAgent:
        """A new head that has learned `rows` in the features of `encoders`."""
        head = self.head.rebuilt(**changes)
        head.learn_log([as_answers(encoders, rows, head)])
        return head

    def _outcome(self, learner: int) -> Outcome:
        """By default, the latest rounds decide between a trained encoder and the initial one."""
        rows, present = self._rows_of(learner), self.encoders[learner]
        held = int(_HELD_OUT_SHARE * len(rows["slot"]))
        if self.penalty is not None or held < _LEAST_HELD_OUT:
            return self._trained(learner, rows)
        older, latest = each(lambda v: v[:-held], rows), each(lambda v: v[-held:], rows)
        is_initial = flat_weights(present).to(self.anchor).equal(self.anchor)
        # With the usual schedule, the latest rounds came after the last refit.
        trial = self._trained(learner, older) if is_initial else Outcome(present, 0.0)
        if trial.encoder is None:
            return trial
        initial = present if is_initial else self._at_the_anchor(present)
        losses = self._held_out_losses(initial, older, latest)
        gains = losses - self._held_out_losses(trial.encoder, older, latest)
        # A good encoder's own offers hide its gain, so it goes only if it is clearly worse.
        needed = _CLEAR if is_initial else -_CLEAR
        if gains.mean() > needed * gains.std() / held**0.5:
            return self._trained(learner, rows)
        return Outcome(None if is_initial else initial, losses.mean().item())

    def _held_out_losses(self, encoder: nn.Module, fitted: Named, held: Named) -> Tensor:
        head = self.head_for([encoder], fitted, batch_shape=())
        offer, slot = as_answers([encoder], held, head)
        utilities = _utilities(head, offer.features, held)
        return mnl_nll(utilities, slot, held["shown"], outside_option=head.outside_option)

    def _trained(self, learner: int, rows: Named) -> Outcome:
        """A copy of the learner's encoder after training on `rows`, unless that diverged."""
        # Lightning takes seconds to import, so only a refit pays for it.
        from torch_mnlb.training import ChoiceModel
        from torch_mnlb.training.refit import RefitModel, mean_loss, train

        encoder = copy.deepcopy(self.encoders[learner])
        penalty = _DEFAULT_PENALTY if self.penalty is None else self.penalty
        options: Training = {
            "learning_rate": self.learning_rate,
            "penalty": penalty / len(rows["slot"]),
            "anchor": self.anchor.to(next(encoder.parameters()).device, copy=True),
            "outside_option": self.head.outside_option,
        }
        if self.head.intercept is None:
            data, model = self._data(rows), ChoiceModel(encoder, self.head.dim, **options)
            weight = self.weight.reshape(-1, self.head.dim)[learner]
            model.to(options["anchor"].device).weight.data.copy_(weight)
        else:
            head = self.head_for([encoder], rows, batch_shape=())
            data = self._data(rows, head)
            model = RefitModel(encoder, head.weight, head.intercept, data, **options)
        before = mean_loss(model, data, self.batch_size)
        seed = self._seed(learner)
        trained = math.isfinite(before) and train(model, data, self.trainer, seed, self.pause)
        after = mean_loss(model, data, self.batch_size) if trained else math.inf
        # Noise may leave a sound refit a little worse, but never worse than blind guessing too.
        guessing = rows["shown"].sum(-1).add(1).log().mean().item()
        if math.isfinite(after) and after <= max(before, guessing):
            return Outcome(encoder, after)
        return Outcome(None, before if math.isfinite(before) else guessing, diverged=True)

    @torch.no_grad()
    def _at_the_anchor(self, encoder: nn.Module) -> nn.Module:
        twin = copy.deepcopy(encoder)
        trainable = [part for part in twin.parameters() if part.requires_grad]
        for part, values in zip(
            trainable, self.anchor.split([p.numel() for p in trainable]), strict=True
        ):
            part.copy_(values.view_as(part))
        return twin

    def _rows_of(self, learner: int) -> Named:
        rank = len(self.head.batch_shape)
        runs = math.prod(self.head.batch_shape)
        by_run = each(lambda v: v.reshape(len(v), runs, *v.shape[rank + 1 :]), self.stored)
        return each(lambda value: value[:, learner], by_run)

    def _data(self, rows: Named, head: LinearAgent | None = None) -> "ChoiceData":
        """With a `head`, what its scores and slots add to the utilities is held fixed."""
        from torch_mnlb.training import ChoiceData

        items, context, shown = RawRequest.from_rows(rows)
        given = items.get("", items), rows["slot"], shown, context.get("", context or None)
        offsets = None
        if head is not None and head.takes_scores_and_ids and head.intercept is not None:
            blank = shown.new_zeros(*shown.shape, head.dim, dtype=head.dtype)
            impersonal = {name: v for name, v in rows.items() if name not in ("ids", "user")}
            offsets = _utilities(head, blank, impersonal) - head.intercept
        return ChoiceData(*given, batch_size=self.batch_size, offsets=offsets)

    def _seed(self, learner: int) -> int:
        return seeded_generator(self.seed, self.seen, learner).initial_seed()


def _utilities(head: LinearAgent, features: Tensor, rows: Named) -> Tensor:
    slots = torch.arange(features.shape[-2], device=rows["shown"].device).expand_as(rows["shown"])
    return forecast(head, features, given_in(rows), slots, rows.get("score_deciles")).utilities


def _keep_older_effects(head: Adaptive, former: LinearAgent, overlap: LinearAgent) -> None:
    """Add what `former` knew of ids and users beyond the rounds that `head` has learned.

    `overlap` has learned just those rounds, in the features that `former` had.
    """
    assert isinstance(former, Adaptive)
    assert isinstance(overlap, Adaptive)
    state, old, shared = head.estimator, former.estimator, overlap.estimator
    state.items.add_beyond(old.items, shared.items, precisions=1)
    state.users.add_beyond(old.users, shared.users, precisions=state.terms.personal.size)
    state.pairs.load_state_dict(old.pairs.state_dict())
    state.variances[..., 1] = old.variances[..., 1]
    for own, theirs in (
        (state.tastes, old.tastes),
        (state.clock, old.clock),
        (head.rounds, former.rounds),
    ):
        own.copy_(theirs)
