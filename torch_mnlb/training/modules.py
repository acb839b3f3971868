"""The model and the data, for refits and for offline pretraining alike."""

import math
from collections.abc import Sequence
from typing import NotRequired, TypedDict, cast

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from torch_mnlb import _checks as checks
from torch_mnlb.encoders.inputs import (
    Inputs,
    Named,
    each,
    encode,
    flat_weights,
    named,
    with_constant,
)
from torch_mnlb.functional.choice import chosen_slot
from torch_mnlb.model.likelihood import open_options
from torch_mnlb.nn import MNLLoss


class Batch(TypedDict):
    inputs: Named
    context: Named
    mask: Tensor
    choice: Tensor
    offsets: NotRequired[Tensor]


class ChoiceData(lightning.LightningDataModule):
    """Logged rounds: `inputs` `[rounds, K, ...]`, and for each the slot chosen, or -1.

    `mask` `[rounds, K]` marks the slots that were shown; `context` is `[rounds, ...]`. `offsets`
    `[rounds, K]`, such as an existing model's logits, are added to the utilities.
    """

    def __init__(
        self,
        inputs: Inputs,
        choice: Tensor,
        mask: Tensor | None = None,
        context: Inputs | None = None,
        batch_size: int = 256,
        *,
        offsets: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.inputs, self.context = named("inputs", inputs), named("context", context)
        first = checks.tensor("inputs", next(iter(self.inputs.values())), 2)
        shown = checks.mask(mask, first.shape[:2], first.device)
        self.mask = first.new_ones(first.shape[:2], dtype=torch.bool) if shown is None else shown
        checks.leading("inputs", self.inputs, self.mask.shape, self.mask)
        checks.leading("context", self.context, self.mask.shape[:1])
        chosen_slot(choice, open_options(self.mask, outside_option=True))
        self.choice = checks.indices("choice", choice, first.device)
        self.batch_size = checks.integer("batch_size", batch_size)
        self.offsets = None if offsets is None else checks.scores(offsets, self.mask)

    def batch(self, rounds: Sequence[int] | Tensor) -> Batch:
        index = torch.as_tensor(rounds, device=self.mask.device)

        def rows(value: Tensor) -> Tensor:
            return value[index.to(value.device)]

        inputs, context = each(rows, self.inputs), each(rows, self.context)
        batch = Batch(
            inputs=inputs, context=context, mask=rows(self.mask), choice=rows(self.choice)
        )
        if self.offsets is not None:
            batch["offsets"] = rows(self.offsets)
        return batch

    def train_dataloader(self) -> DataLoader[object]:
        # The dataset is the round numbers, so that a batch is one gather rather than many.
        rounds = cast(Dataset[object], range(len(self.choice)))
        return DataLoader(rounds, self.batch_size, shuffle=True, collate_fn=self.batch)


class ChoiceModel(lightning.LightningModule):
    """Utilities `weight · encoder(inputs)`, trained on `MNLLoss`.

    Args:
        dim: the size of `weight`. One more than the encoder's output adds a constant feature.
        penalty: adds `penalty`/2 times the squared distance of the encoder from `anchor`, by
            default its present weights, and of `weight` from zero, to the mean loss.
    """

    anchor: Tensor

    def __init__(
        self,
        encoder: nn.Module,
        dim: int,
        learning_rate: float = 0.01,
        penalty: float = 0.0,
        *,
        anchor: Tensor | None = None,
        outside_option: bool = True,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.weight = nn.Parameter(torch.zeros(checks.integer("dim", dim)))
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        self.penalty = checks.positive("penalty", penalty, or_zero=True)
        self.loss = MNLLoss(outside_option=outside_option)
        self.register_buffer("anchor", flat_weights(encoder).detach() if anchor is None else anchor)

    def forward(self, batch: Batch) -> Tensor:
        """Utilities `[rounds, K]`."""
        features = encode(self.encoder, batch["inputs"], batch["context"], batch["mask"])
        return with_constant(features, len(self.weight)).to(self.weight) @ self.weight

    def choice_loss(self, batch: Batch) -> Tensor:
        utilities = self(batch)
        if "offsets" in batch:
            utilities = utilities + batch["offsets"].to(utilities)
        if not utilities.isfinite().all():
            raise FloatingPointError("training diverged: utilities are no longer finite")
        loss: Tensor = self.loss(utilities, batch["choice"], batch["mask"])
        return loss

    def penalty_term(self) -> Tensor:
        moved = flat_weights(self.encoder).to(self.anchor) - self.anchor
        return self.penalty / 2 * (moved.square().sum() + self.weight.square().sum())

    def training_step(self, batch: Batch, index: int) -> Tensor:
        loss = self.choice_loss(batch)
        if self.logger is not None:
            self.log("train/loss", loss, batch_size=len(batch["choice"]))
        return loss + self.penalty_term()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        # Lightning cannot clip a fused optimiser's gradients under mixed precision.
        fused = not self.trainer.gradient_clip_val and self.weight.device.type in ("cpu", "cuda")
        optimiser = torch.optim.Adam(trainable, self.learning_rate, fused=fused)
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            return optimiser
        # Ending at a small rate leaves the weights at a minimum rather than jittering around it.
        decay = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.05, int(steps))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": decay, "interval": "step"}}
