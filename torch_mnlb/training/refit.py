"""One repeatable fit of an encoder."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TypedDict, Unpack

import lightning
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_mnlb._randomness import OwnGenerator
from torch_mnlb.encoders.inputs import encode, evaluating, flat_weights, with_constant
from torch_mnlb.training.modules import Batch, ChoiceData, ChoiceModel
from torch_mnlb.training.trainer import PauseAfterStep, make_trainer, quiet

_ROUNDS_AT_ONCE = 2048


class Training(TypedDict):
    learning_rate: float
    penalty: float
    anchor: Tensor
    outside_option: bool


class RefitModel(ChoiceModel):
    """A `ChoiceModel` beside what the agent's head knows: `offsets` and an intercept.

    The head is trained on standardised features, so that one learning rate suits any units, and
    it is all but free, so that a strong `penalty` holds only the encoder.
    """

    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        encoder: nn.Module,
        weight: Tensor,
        intercept: Tensor | None,
        data: ChoiceData,
        **options: Unpack[Training],
    ) -> None:
        super().__init__(encoder, len(weight), **options)
        self.to(self.anchor.device)
        self.head_penalty = 1 / len(data.choice)
        with evaluating(self):
            batch = _placed(data.batch(range(min(len(data.choice), _ROUNDS_AT_ONCE))), self)
            rows = self._features(batch)[batch["mask"]]
        spread = rows.std(0, correction=0).nan_to_num(0)
        self.register_buffer("centre", rows.mean(0).nan_to_num(0) * (intercept is not None))
        # Features of about unit size keep theirs, as the weights' prior expects.
        self.register_buffer("spread", spread.clamp_min(1))
        # A feature that is always zero has no weight, and then neither would ever get a gradient.
        dead = (spread == 0) & (weight.to(spread) == 0) & (rows == 0).all(0)
        self.weight.data = weight.to(self.weight) * self.spread + dead
        level = self.centre @ weight.to(self.weight)
        level += 0 if intercept is None else intercept.to(self.weight)
        self.level = nn.Parameter(level, requires_grad=intercept is not None)

    def _features(self, batch: Batch) -> Tensor:
        features = encode(self.encoder, batch["inputs"], batch["context"], batch["mask"])
        return with_constant(features, len(self.weight)).to(self.weight)

    def forward(self, batch: Batch) -> Tensor:
        return ((self._features(batch) - self.centre) / self.spread) @ self.weight + self.level

    def penalty_term(self) -> Tensor:
        moved = flat_weights(self.encoder).to(self.anchor) - self.anchor
        of_head = self.head_penalty * self.weight.square().sum()
        return (self.penalty * moved.square().sum() + of_head) / 2


def train(
    model: ChoiceModel,
    data: ChoiceData,
    settings: Mapping[str, object],
    seed: int,
    pause: Callable[[float], None],
) -> bool:
    """Train `model`, and return whether it stayed finite."""
    device, generator = model.weight.device, torch.Generator().manual_seed(seed)
    draws = _OwnDraws(generator)
    callbacks = [draws, PauseAfterStep(pause)]
    try:
        with quiet(), torch.enable_grad(), draws.stack:
            trainer = make_trainer(settings, device, *callbacks)
            trainer.fit(model.train(), _Shuffled(data, generator))
    except FloatingPointError:
        return False
    model.to(device)
    return True


def mean_loss(model: ChoiceModel, data: ChoiceData, at_once: int = _ROUNDS_AT_ONCE) -> float:
    """Infinite if the model has diverged."""
    batches = torch.arange(len(data.choice)).split(at_once)
    try:
        with evaluating(model):
            placed = (_placed(data.batch(rows), model) for rows in batches)
            losses = (model.choice_loss(batch).item() * len(batch["choice"]) for batch in placed)
            return sum(losses) / len(data.choice)
    except FloatingPointError:
        return math.inf


def _placed(batch: Batch, model: ChoiceModel) -> Batch:
    return model.transfer_batch_to_device(batch, model.weight.device, 0)


class _Shuffled:
    """Batches in the order that a shuffling `DataLoader` would draw from `generator`."""

    def __init__(self, data: ChoiceData, generator: torch.Generator) -> None:
        self.data, self.generator = data, generator

    def __len__(self) -> int:
        return math.ceil(len(self.data.choice) / self.data.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        seed = torch.empty(2, dtype=torch.long).random_(generator=self.generator)[1]
        shuffling = torch.Generator().manual_seed(int(seed))
        order = torch.randperm(len(self.data.choice), generator=shuffling)
        return map(self.data.batch, order.split(self.data.batch_size))


class _OwnDraws(lightning.Callback):
    """Gives dropout and the like the refit's generator.

    That is slow, so only if the first step drew.
    """

    def __init__(self, generator: torch.Generator) -> None:
        self.mode, self.stack = OwnGenerator(generator), contextlib.ExitStack()

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: object, **__: object) -> None:
        if self.mode.used or not trainer.global_step:
            self.stack.enter_context(self.mode)
            if trainer.lightning_module.device.type != "cpu":
                # The dropout of fused attention can only draw from the global generator.
                self.stack.enter_context(sdpa_kernel(SDPBackend.MATH))

    def on_before_backward(self, *_: object, **__: object) -> None:
        self.stack.close()
