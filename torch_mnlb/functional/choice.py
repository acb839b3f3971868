"""The multinomial logit model (Lee and Oh 2025, section 3).

The outside option has utility 0 and comes last, so that a choice of -1 indexes it.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks
from torch_mnlb._linalg import matvec
from torch_mnlb.model.likelihood import Logit, covariance, mean_and_centred, open_options


def mnl_probabilities(
    utilities: Tensor, mask: Tensor | None = None, *, outside_option: bool = True
) -> Tensor:
    """Choice probabilities `[..., K+1]` for utilities `[..., K]`; the last is "chose nothing".

    Args:
        mask: `[..., K]` bool, true for the items that are shown.
        outside_option: false if users always pick something.

    >>> mnl_probabilities(torch.zeros(3)).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """
    return _logit(utilities, mask, outside_option).probabilities


def mnl_nll(
    utilities: Tensor,
    choice: Tensor | int,
    mask: Tensor | None = None,
    *,
    outside_option: bool = True,
) -> Tensor:
    """The negative log-likelihood `[...]` of each `choice`, an index into `utilities` or -1.

    The other arguments are those of `mnl_probabilities`.
    """
    logit = _logit(utilities, mask, outside_option)
    return logit.losses().gather(-1, chosen_slot(choice, logit.logits > -math.inf)).squeeze(-1)


def mnl_gradient(
    features: Tensor,
    weight: Tensor,
    choice: Tensor | int,
    mask: Tensor | None = None,
    *,
    outside_option: bool = True,
) -> Tensor:
    """The gradient `[..., d]` of `mnl_nll` in `weight` `[..., d]`, for `features` `[..., K, d]`."""
    options, logit = _linear_model(features, weight, mask, outside_option)
    slot = chosen_slot(choice, logit.logits > -math.inf)
    chosen = torch.zeros_like(logit.logits).scatter(-1, slot, 1.0)
    return matvec(options.mT, logit.probabilities - chosen)


def mnl_hessian(
    features: Tensor, weight: Tensor, mask: Tensor | None = None, *, outside_option: bool = True
) -> Tensor:
    """The Hessian `[..., d, d]` of `mnl_nll` in `weight`, for `features` `[..., K, d]`."""
    options, logit = _linear_model(features, weight, mask, outside_option)
    return _covariance(options, logit.probabilities)


def expected_revenue(
    utilities: Tensor, rewards: Tensor, mask: Tensor | None = None, *, outside_option: bool = True
) -> Tensor:
    """The mean reward `[...]` of offering all unmasked items. All arguments are `[..., K]`."""
    probabilities, payoffs = _lottery(utilities, rewards, mask, outside_option)
    return (probabilities * payoffs).sum(-1)


def revenue_variance(
    utilities: Tensor, rewards: Tensor, mask: Tensor | None = None, *, outside_option: bool = True
) -> Tensor:
    """The variance `[...]` of the reward whose mean is `expected_revenue`."""
    probabilities, payoffs = _lottery(utilities, rewards, mask, outside_option)
    return _covariance(payoffs.unsqueeze(-1), probabilities)[..., 0, 0]


def revenue_range(
    lower: Tensor, upper: Tensor, rewards: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The least and greatest expected revenue over a box of utilities.

    Revenue rises with an item's utility exactly when its reward exceeds the revenue, so each
    extreme lies at a corner that splits the items at some reward. All splits are tried.
    """
    dear = rewards.unsqueeze(-2) >= pad(rewards, (0, 1), value=math.inf).unsqueeze(-1)
    lower, upper = lower.unsqueeze(-2), upper.unsqueeze(-2)
    rewards = rewards.unsqueeze(-2).expand(dear.shape)
    shown = None if mask is None else mask.unsqueeze(-2).expand(dear.shape)
    least = expected_revenue(torch.where(dear, lower, upper), rewards, shown).amin(-1)
    return least, expected_revenue(torch.where(dear, upper, lower), rewards, shown).amax(-1)


def chosen_slot(choice: Tensor | int, is_open: Tensor) -> Tensor:
    """The choice as an index `[..., 1]` into the K+1 options, checked to be an open one."""
    chosen = checks.choice(choice, is_open.shape[:-1], is_open.device)
    options = is_open.shape[-1]
    slot = chosen.remainder(options).unsqueeze(-1)
    valid = (chosen >= -1) & (chosen < options - 1) & is_open.gather(-1, slot).squeeze(-1)
    if not valid.all():
        raise ValueError(
            f"choice {chosen[~valid][0].item()} was not offered: expected an unmasked index "
            f"below {options - 1}, or -1 where there is an outside option"
        )
    return slot


def _covariance(options: Tensor, probabilities: Tensor) -> Tensor:
    return covariance(mean_and_centred(options, probabilities.unsqueeze(-1))[1], probabilities)


def _logit(utilities: Tensor, mask: Tensor | None, outside_option: bool) -> Logit:
    checks.floating("utilities", utilities, 1)
    mask = checks.mask(mask, utilities.shape, utilities.device)
    utilities = checks.visible("utilities", utilities, mask)
    shown = torch.ones_like(utilities, dtype=torch.bool) if mask is None else mask
    return Logit.among(utilities, open_options(shown, outside_option))


def _linear_model(
    features: Tensor, weight: Tensor, mask: Tensor | None, outside_option: bool
) -> tuple[Tensor, Logit]:
    checks.floating("features", features, 2)
    checks.finite("weight", checks.floating("weight", weight, 1))
    checks.broadcast(features=(features, 2), weight=(weight, 1))
    mask = checks.mask(mask, features.shape[:-1], features.device)
    dtype = torch.promote_types(features.dtype, weight.dtype)
    shown = None if mask is None else mask.unsqueeze(-1)
    features = checks.visible("features", features, shown).to(dtype)
    utilities = matvec(features, weight.to(dtype))
    mask = None if mask is None else mask.expand_as(utilities)
    return pad(features, (0, 0, 0, 1)), _logit(utilities, mask, outside_option)


def _lottery(
    utilities: Tensor, rewards: Tensor, mask: Tensor | None, outside_option: bool
) -> tuple[Tensor, Tensor]:
    probabilities = mnl_probabilities(utilities, mask, outside_option=outside_option)
    rewards = checks.per_item("rewards", rewards, utilities.shape, utilities.device)
    return probabilities, pad(checks.visible("rewards", rewards, mask), (0, 1)).to(probabilities)
