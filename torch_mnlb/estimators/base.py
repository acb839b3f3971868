"""What all estimators share: checked input, turned into `Rounds`."""

from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._host import without_autocast
from torch_mnlb._linalg import inverse_root
from torch_mnlb._state import Placement, Statistics
from torch_mnlb.functional.choice import chosen_slot
from torch_mnlb.model.likelihood import open_options
from torch_mnlb.model.rounds import RoundColumns, Rounds
from torch_mnlb.model.terms import Terms


class Estimator(Statistics):
    """An estimate `weight` `[*batch_shape, d]` of the model's parameter.

    With an `intercept`, `weight` has it as one more entry, the last.
    """

    root: Tensor  # Where it exists, root @ rootᵀ is the estimate's covariance.
    outside_option = True

    def __init__(
        self, dim: int, *, intercept: bool = False, **placement: Unpack[Placement]
    ) -> None:
        super().__init__(**placement)
        self.dim = checks.integer("dim", dim, 0 if intercept else 1)
        self.intercept = checks.flag("intercept", intercept)
        self.terms = Terms(features=dim, level=intercept)
        self._keep(weight=self._zeros(self.size))

    @property
    def size(self) -> int:
        return self.terms.size

    @property
    def weight(self) -> Tensor:
        if (weight := self._buffers.get("weight")) is None:
            raise AttributeError("weight")
        return weight

    def estimate(self) -> Tensor:
        """The best estimate of θ, `[*batch_shape, size]`, laid out by `terms`."""
        return self.weight

    def update(self, features: Tensor, choice: Tensor | int, mask: Tensor | None = None) -> None:
        """Learn from offered `features` `[*rounds, *batch_shape, K, d]`.

        `choice` `[...]` is the index chosen, or -1. `mask` `[..., K]` is true for the items shown.
        """
        with torch.inference_mode(), without_autocast(self.device):
            features, shown = self._checked(features, mask)
            is_open = open_options(shown, self.outside_option)
            self.learn(Rounds.observed(features, chosen_slot(choice, is_open), is_open))

    def learn(self, rounds: Rounds) -> None:
        """`update` for rounds that were checked already."""
        raise NotImplementedError

    def revise(self, rounds: Rounds) -> None:
        """Correct `rounds` that were learned as "nothing"."""
        raise NotImplementedError

    def covariance_root(self) -> Tensor:
        """A root of the estimate's covariance; zero where there is no Hessian."""
        hessian = getattr(self, "hessian", None)
        return (0 * self.weight).diag_embed() if hessian is None else inverse_root(hessian)

    @property
    def absorbs(self) -> bool:
        """Whether `absorb` may be called."""
        return False

    def absorb(self, data: Sequence[RoundColumns]) -> None:
        """Learn a whole log at once: the exact posterior mode, with the present state as prior."""
        raise NotImplementedError

    def start_from(self, weight: Tensor, information: Tensor) -> None:
        """Take over a fitted estimate, and the Hessian of the loss that it minimised."""
        raise ValueError(f"{type(self).__name__} cannot start from a fit; fold the log in instead")

    def _checked(self, features: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Features in the state's precision, zero where they are masked, and the mask."""
        checks.features("features", features, self.batch_shape, self.dim)
        features = features.detach().to(self.device, self.dtype)
        shown = checks.mask(mask, features.shape[:-1], self.device)
        checks.row_bound("features", features, shown)
        features = self.terms.design(features)
        if shown is None:
            return features, features.new_ones(features.shape[:-1], dtype=torch.bool)
        return torch.where(shown.unsqueeze(-1), features, 0), shown
