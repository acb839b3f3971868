"""Fitting `encoders.Taste` to all rounds at once."""

from collections.abc import Iterator
from typing import NamedTuple

import lightning
import torch
from torch import Tensor, nn

from torch_mnlb.encoders.inputs import flat_weights
from torch_mnlb.encoders.learned import Taste
from torch_mnlb.model.likelihood import Logit, open_options
from torch_mnlb.training.trainer import make_trainer, quiet


class TasteRounds(NamedTuple):
    """Rounds of like size."""

    features: Tensor  # [R, K, d]
    shown: Tensor  # [R, K]
    counts: Tensor  # [R, K+1]
    context: dict[str, Tensor]


class TasteModel(lightning.LightningModule):
    """Utilities xᵀ(w + f(user)) + intercept, with a prior of precision `penalty` on f."""

    def __init__(
        self, encoder: Taste, weight: Tensor, level: Tensor | None, outside_option: bool
    ) -> None:
        """`weight` and `level` are for standardised features."""
        super().__init__()
        self.encoder, self.outside_option, self.penalty = encoder, outside_option, 1.0
        self.weight = nn.Parameter(weight.clone())
        start = weight.new_zeros(()) if level is None else level.clone()
        self.level = nn.Parameter(start, requires_grad=level is not None)

    def utilities(self, rounds: TasteRounds) -> Tensor:
        shifts = self.encoder.encode_context(rounds.context)
        standard = self.encoder.standardised(rounds.features)
        slopes = (self.weight + shifts[:, :-1]).unsqueeze(-1)
        return (standard @ slopes).squeeze(-1) + self.level + shifts[:, -1:]

    def losses(self, rounds: TasteRounds) -> Tensor:
        """Each round's, summed over its choices."""
        logit = Logit.among(self.utilities(rounds), open_options(rounds.shown, self.outside_option))
        return (rounds.counts * logit.losses().masked_fill(rounds.counts == 0, 0)).sum(-1)

    def training_step(self, batch: list[TasteRounds], index: int) -> Tensor:
        loss = torch.cat([self.losses(rounds) for rounds in batch]).sum()
        prior = self.penalty * flat_weights(self.encoder).square().sum()
        prior = prior + 1e-2 * self.weight.square().sum()
        return (loss + prior / 2) / sum(rounds.counts.sum() for rounds in batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trained = [part for part in self.parameters() if part.requires_grad]
        return torch.optim.LBFGS(
            trained, max_iter=20, history_size=20, line_search_fn="strong_wolfe"
        )

    def fit(self, rounds: list[TasteRounds], penalty: float, settings: dict[str, object]) -> None:
        """Go on from the present weights. A step is 20 iterations of L-BFGS."""
        self.penalty = penalty
        self._train(rounds, settings)
        # People differ, so a stranger is best predicted less sharply than the average person is.
        trainable = [part for part in self.parameters() if part.requires_grad]
        for column, table in enumerate(self.encoder.tables):
            if table.requires_grad:
                self.penalty = 0.0
                self.requires_grad_(False)
                table.requires_grad_(True)
                strangers = [_as_strangers(part, column) for part in rounds]
                self._train(strangers, settings | {"max_steps": 1})
                for part in trainable:
                    part.requires_grad_(True)

    def _train(self, rounds: list[TasteRounds], settings: dict[str, object]) -> None:
        with quiet(), torch.enable_grad():
            trainer = make_trainer({"max_steps": 4} | settings, self.weight.device)
            trainer.fit(self, _OneBatch(rounds))


def _as_strangers(rounds: TasteRounds, column: int) -> TasteRounds:
    codes = rounds.context["codes"].clone()
    codes[:, column] = 0
    return rounds._replace(context=rounds.context | {"codes": codes})


class _OneBatch:
    def __init__(self, rounds: list[TasteRounds]) -> None:
        self.rounds = rounds

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[list[TasteRounds]]:
        return iter([self.rounds])
