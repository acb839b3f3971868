"""The nested logit, in which items of one group draw on the same buyers."""

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb.functional.choice import mnl_nll, mnl_probabilities, shown_items
from torch_mnlb.model.nested import nests


def nested_probabilities(
    utilities: Tensor,
    groups: Tensor,
    similarity: Tensor | float,
    mask: Tensor | None = None,
    *,
    outside_option: bool = True,
) -> Tensor:
    """Choice probabilities `[..., K+1]`; the last is "chose nothing".

    Args:
        utilities, mask, outside_option: as for `mnl_probabilities`.
        groups: `[..., K]` integers, which are equal for look-alikes.
        similarity: one number or `[...]`, from 0, the plain logit, to below 1. A tensor
            outside that range gives NaN.
    """
    plain = _plain_utilities(utilities, groups, similarity, mask)
    return mnl_probabilities(plain, mask, outside_option=outside_option)


def nested_nll(
    utilities: Tensor,
    choice: Tensor | int,
    groups: Tensor,
    similarity: Tensor | float,
    mask: Tensor | None = None,
    *,
    outside_option: bool = True,
) -> Tensor:
    """The negative log-likelihood `[...]` of each `choice` under `nested_probabilities`."""
    plain = _plain_utilities(utilities, groups, similarity, mask)
    return mnl_nll(plain, choice, mask, outside_option=outside_option)


def check_similarity(similarity: Tensor | float) -> None:
    is_valid = (similarity >= 0) & (similarity < 1)
    if not (is_valid.all() if isinstance(is_valid, Tensor) else is_valid):
        raise ValueError(f"similarity must lie in [0, 1), got {similarity}")


def checked_similarity(similarity: Tensor | float, like: Tensor) -> Tensor:
    """One for each request of `like` `[..., N]`."""
    check_similarity(value := torch.as_tensor(similarity, dtype=like.dtype, device=like.device))
    return checks.per_request("similarity", value, like.shape[:-1], like.device)


def _plain_utilities(
    utilities: Tensor, groups: Tensor, similarity: Tensor | float, mask: Tensor | None
) -> Tensor:
    checks.floating("utilities", utilities, 1)
    shown = shown_items(utilities, mask)
    groups = checks.ids(groups, shown, "groups")
    if not isinstance(similarity, Tensor):
        check_similarity(similarity)
        similarity = utilities.new_full((), similarity)
    value = checks.per_request("similarity", similarity, utilities.shape[:-1], utilities.device)
    value = value.to(utilities.dtype).where((value >= 0) & (value < 1), torch.nan)
    return nests(utilities, groups, value, shown).utilities
