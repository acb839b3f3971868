"""Between indices into the caller's candidates and the slots of an offer."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._linalg import take_rows


def checked_items(items: object, shape: Sequence[int], device: torch.device) -> Tensor:
    """A copy of the caller's indices into candidates of `shape` `[..., N]`."""
    shown = checks.indices("items", items, device).clone()
    if not shown.dim() or shown.shape[:-1] != tuple(shape[:-1]):
        raise ValueError(f"items must have shape {[*shape[:-1], 'K']}, got {list(shown.shape)}")
    stray = shown[(shown < -1) | (shown >= shape[-1])]
    if len(stray):
        raise ValueError(f"items must be -1 or below {shape[-1]}, got {stray[0].item()}")
    ordered = shown.sort(-1).values
    if ((ordered.diff() == 0) & (ordered[..., 1:] >= 0)).any():
        raise ValueError("items must not show the same candidate twice in one offer")
    return shown


def offered_rows(values: Tensor, items: Tensor) -> Tensor:
    """`values` `[..., N, *rest]` at `items` `[..., K]`, and zero in empty slots."""
    rest = values.shape[items.dim() :]
    if not values.numel():
        return values.new_zeros(items.shape + rest)
    if len(rest) != 1:
        flat = values.reshape(*values.shape[: items.dim()], -1)
        return offered_rows(flat, items).view(items.shape + rest)
    return take_rows(values, items.clamp_min(0)).masked_fill_((items < 0).unsqueeze(-1), 0)
