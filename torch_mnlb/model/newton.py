"""Newton's method, for one problem or a batch. The caller solves for each step in its own way."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torch_mnlb._linalg import choose


class Local(Protocol):
    """A named tuple of the loss `[*batch]` at a point, and whatever else a step needs."""

    @property
    def loss(self) -> Tensor | float: ...


_Local = TypeVar("_Local", bound=Local)


class Step(NamedTuple):
    """A proposed `move` `[*batch, P]`, and whether the point has `settled` near enough to stop.

    `gain` is minus the slope of the loss along the move. `None` skips the line search, for a move
    that was shortened by `damping`.
    """

    move: Tensor
    settled: Tensor
    gain: Tensor | None = None


def minimise(
    expand: Callable[[Tensor], _Local],
    propose: Callable[[Tensor, _Local], Step],
    point: Tensor,
    known: _Local | None = None,
    allowed: Callable[[Tensor], Tensor] = lambda point: point,
    most_steps: int = 200,
) -> tuple[Tensor, _Local, Step]:
    """The minimum, the expansion there, and the last proposal, which was not taken.

    Args:
        known: the expansion at the starting `point`, if the caller has it already.
        allowed: moves a trial point back within its bounds.
    """
    here = expand(point) if known is None else known
    step, length = propose(point, here), point.new_ones(point.shape[:-1])
    for _ in range(most_steps):
        moving = ~step.settled
        if step.gain is not None:
            loss = torch.as_tensor(here.loss, dtype=point.dtype, device=point.device)
            rounding = 16 * torch.finfo(point.dtype).eps * (1 + abs(loss))
            moving &= step.gain * length > rounding
        if not moving.any():
            break
        there = expand(trial := allowed(point + (length * moving).unsqueeze(-1) * step.move))
        if step.gain is not None:  # Armijo's rule accepts a step that gains enough.
            moving &= there.loss <= here.loss - 1e-4 * length * step.gain + rounding
            length = torch.where(moving, (4 * length).clamp_max(1), length / 4)
        if moving.dim() or moving:
            point, here = choose(moving, trial, point), _merged(moving, there, here)
            step = propose(point, here)
    return point, here, step


def damping(reach: Tensor) -> Tensor:
    """The share to take of a step that moves a utility by `reach`. A long one would overshoot."""
    length = reach.clamp_min(1)
    return (1 + length.log()) / length


def _merged(moved: Tensor, there: _Local, here: _Local) -> _Local:
    if not moved.dim():
        return there
    assert isinstance(there, tuple)
    assert isinstance(here, tuple)
    return type(there)(*(choose(moved, *pair) for pair in zip(there, here, strict=True)))
