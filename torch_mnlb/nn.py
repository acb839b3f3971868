"""The MNL loss and Hessian as modules."""

from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb.functional import mnl_hessian
from torch_mnlb.functional.choice import reduced_nll

__all__ = ["MNLHessian", "MNLLoss"]


class _OverRounds(nn.Module):
    def __init__(self, reduction: str, outside_option: bool) -> None:
        super().__init__()
        checks.one_of("reduction", reduction, ("mean", "sum", "none"))
        self.reduction, self.outside_option = reduction, outside_option

    def _reduction_of(self, rounds: Tensor) -> str:
        """The mean over no rounds is zero, and not NaN."""
        return "sum" if self.reduction == "mean" and not rounds.numel() else self.reduction


class MNLLoss(_OverRounds):
    """The negative log-likelihood of choices `[...]` among utilities `[..., K]`; -1 is "nothing".

    `reduction` is "mean", "sum" or "none". The other arguments are those of `functional.mnl_nll`.

    >>> round(MNLLoss()(torch.zeros(5, 3), torch.tensor([0, 1, 2, -1, -1])).item(), 3)
    1.386
    """

    def __init__(self, reduction: str = "mean", outside_option: bool = True) -> None:
        super().__init__(reduction, outside_option)

    def forward(self, utilities: Tensor, choice: Tensor, mask: Tensor | None = None) -> Tensor:
        reduction = self._reduction_of(checks.tensor("utilities", utilities))
        return reduced_nll(utilities, choice, mask, self.outside_option, reduction)


class MNLHessian(_OverRounds):
    """`functional.mnl_hessian` as a module: `[..., d, d]`, or reduced as in `MNLLoss`."""

    def __init__(self, reduction: str = "none", outside_option: bool = True) -> None:
        super().__init__(reduction, outside_option)

    def forward(self, features: Tensor, weight: Tensor, mask: Tensor | None = None) -> Tensor:
        hessian = mnl_hessian(features, weight, mask, outside_option=self.outside_option)
        if (reduction := self._reduction_of(hessian)) == "none":
            return hessian
        rounds = hessian.unsqueeze(0).flatten(0, -3)
        return rounds.mean(0) if reduction == "mean" else rounds.sum(0)
