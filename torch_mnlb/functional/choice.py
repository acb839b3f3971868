"""The multinomial logit model (Lee and Oh 2025, section 3).

The outside option has utility 0 and comes last, so that a choice of -1 indexes it.

Nothing here reads a value back to the host, so that all of it can be mapped, compiled and exported.
As in torch's own losses, NaN is passed on, and a bad choice fails as an index out of bounds.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from torch_mnlb import _checks as checks
from torch_mnlb._linalg import matvec
from torch_mnlb.model.likelihood import Logit, covariance, mean_and_centred, open_options

_NO_TARGET = -(2**63)  # By default `cross_entropy` would skip a target of -100.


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
    return reduced_nll(utilities, choice, mask, outside_option, "none")


def reduced_nll(
    utilities: Tensor,
    choice: Tensor | int,
    mask: Tensor | None,
    outside_option: bool,
    reduction: str,
) -> Tensor:
    """`mnl_nll` with a `reduction` of `cross_entropy`. With no mask it is little else than that."""
    checks.floating("utilities", utilities, 1)
    chosen = checks.choice(choice, utilities.shape[:-1], utilities.device)
    try:
        if mask is None and outside_option:
            return _cross_entropy(_with_nothing(utilities, 0), chosen + 1, reduction)
        if mask is None and utilities.shape[-1]:
            return _cross_entropy(utilities, chosen, reduction)
        is_open = _nothing_first(shown_items(utilities, mask), outside_option)
        return _masked_nll(utilities, chosen, is_open, reduction)
    except (IndexError, RuntimeError):
        _name_a_bad_choice(chosen, _nothing_first(shown_items(utilities, mask), outside_option))
        raise


def ranking_nll(
    utilities: Tensor,
    ranking: Tensor | Sequence[int],
    mask: Tensor | None = None,
    *,
    outside_option: bool = False,
) -> Tensor:
    """The negative log-likelihood `[...]` of a `ranking`, under the Plackett-Luce model.

    Each place is a choice among the items that are left.

    Args:
        ranking: `[..., R]` indices into `utilities` `[..., K]`, the best first, padded with -1.
        outside_option: whether users may rank nothing. The first choice is then that of `mnl_nll`.

    >>> round(ranking_nll(torch.zeros(3), [2, 0, -1]).exp().item())
    6
    """
    checks.floating("utilities", utilities, 1)
    ranked = checks.ranking(ranking, utilities.shape[:-1], utilities.device)
    places = torch.arange(utilities.shape[-1], device=utilities.device)
    left = shown_items(utilities, mask).unsqueeze(-2) & ~ranked_before(places, ranked)
    is_open = _nothing_first(left & ((ranked == -1).cumsum(-1) == 0).unsqueeze(-1), False)
    if outside_option:
        first = _nothing_first(shown_items(utilities, mask), True).unsqueeze(-2)
        is_open = torch.cat([first, is_open[..., 1:, :]], -2)
    try:
        return _masked_nll(utilities.unsqueeze(-2), ranked, is_open, "none").sum(-1)
    except (IndexError, RuntimeError):
        _name_a_bad_choice(ranked, is_open)
        raise


def ranked_before(items: Tensor, ranking: Tensor) -> Tensor:
    """`[..., R, K]`: whether each of `items` `[..., K]` comes before each place of `ranking`."""
    is_here = ranking.unsqueeze(-1) == items.unsqueeze(-2)
    return is_here.cumsum(-2) > is_here.long()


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
    chosen = checks.choice(choice, logit.logits.shape[:-1], features.device)
    shares, is_open = logit.probabilities.roll(1, -1), (logit.logits != -math.inf).roll(1, -1)
    try:
        errors = shares.scatter_add(
            -1, _target(chosen, is_open)[..., None], -torch.ones_like(shares)
        )
    except (IndexError, RuntimeError):
        _name_a_bad_choice(chosen, is_open)
        raise
    return matvec(options.mT, errors.roll(-1, -1))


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
        ) from None
    return slot


def _covariance(options: Tensor, probabilities: Tensor) -> Tensor:
    return covariance(mean_and_centred(options, probabilities.unsqueeze(-1))[1], probabilities)


def _with_nothing(values: Tensor, its_own: float) -> Tensor:
    """The losses put "nothing" first, so that a choice's index is one more, and -2 is none."""
    return torch.constant_pad_nd(values, (1, 0), its_own)


def _nothing_first(shown: Tensor, outside_option: bool) -> Tensor:
    return _with_nothing(shown, True) if outside_option else open_options(shown, False).roll(1, -1)


def _masked_nll(utilities: Tensor, choice: Tensor, is_open: Tensor, reduction: str) -> Tensor:
    logits = _with_nothing(utilities, 0).where(is_open, -math.inf)
    return _cross_entropy(logits, _target(choice, is_open), reduction)


def _target(choice: Tensor, is_open: Tensor) -> Tensor:
    """The chosen option's index, which is out of bounds if it was closed."""
    target = choice + 1
    return target.where(is_open.gather(-1, target.unsqueeze(-1)).squeeze(-1), is_open.shape[-1])


def _cross_entropy(logits: Tensor, target: Tensor, reduction: str) -> Tensor:
    if target.dim() == 1:
        return cross_entropy(logits, target, ignore_index=_NO_TARGET, reduction=reduction)
    losses = _cross_entropy(logits.reshape(-1, logits.shape[-1]), target.flatten(), reduction)
    return losses.view(target.shape) if reduction == "none" else losses


def _name_a_bad_choice(choice: Tensor, is_open: Tensor) -> None:
    """After a failure values may be read, except under `torch.func`."""
    if not torch._C._are_functorch_transforms_active():
        chosen_slot(choice, is_open.roll(-1, -1))


def shown_items(utilities: Tensor, mask: Tensor | None) -> Tensor:
    shown = checks.mask(mask, utilities.shape, utilities.device)
    return torch.ones_like(utilities, dtype=torch.bool) if shown is None else shown


def _logit(utilities: Tensor, mask: Tensor | None, outside_option: bool) -> Logit:
    checks.floating("utilities", utilities, 1)
    return Logit.among(utilities, open_options(shown_items(utilities, mask), outside_option))


def _linear_model(
    features: Tensor, weight: Tensor, mask: Tensor | None, outside_option: bool
) -> tuple[Tensor, Logit]:
    checks.floating("features", features, 2)
    checks.floating("weight", weight, 1)
    checks.broadcast(features=(features, 2), weight=(weight, 1))
    mask = checks.mask(mask, features.shape[:-1], features.device)
    dtype = torch.promote_types(features.dtype, weight.dtype)
    features = (features if mask is None else features.where(mask.unsqueeze(-1), 0)).to(dtype)
    utilities = matvec(features, weight.to(dtype))
    mask = None if mask is None else mask.expand_as(utilities)
    return pad(features, (0, 0, 0, 1)), _logit(utilities, mask, outside_option)


def _lottery(
    utilities: Tensor, rewards: Tensor, mask: Tensor | None, outside_option: bool
) -> tuple[Tensor, Tensor]:
    probabilities = mnl_probabilities(utilities, mask, outside_option=outside_option)
    rewards = checks.per_item("rewards", rewards, utilities.shape, utilities.device)
    payoffs = rewards if mask is None else rewards.where(shown_items(utilities, mask), 0)
    return probabilities, pad(payoffs, (0, 1)).to(probabilities)
