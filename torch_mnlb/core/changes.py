"""What has changed in an agent, so that a copy of it can follow without loading it whole."""

import copy
from collections.abc import MutableMapping, Sequence
from contextlib import ExitStack
from typing import TypedDict

import torch
from torch import Tensor, nn

from torch_mnlb._files import Section
from torch_mnlb._state import plain
from torch_mnlb.core.agent import Agent, exclusive
from torch_mnlb.estimators.adaptive.id_table import IdTable

_FEW_VALUES = 2048  # A tensor of at most so many is not worth comparing by rows.
_OF_SIZE = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class Change(TypedDict):
    """By name: tensors that are new or gone, changed rows, and changed entries of `metadata`."""

    whole: dict[str, Tensor | None]
    rows: dict[str, tuple[int, Tensor, Tensor]]  # The new length, the places and their values.
    metadata: Section


class Snapshot:
    """A copy of an agent's state and metadata."""

    def __init__(self, agent: Agent) -> None:
        self.state = {name: value.clone() for name, value in agent.state_dict().items()}
        self.metadata = copy.deepcopy(agent.metadata)

    def change_to(self, agent: Agent) -> Change:
        state, known = agent.state_dict(), self.metadata
        metadata = {
            k: plain(v) for k, v in agent.metadata.items() if k not in known or known[k] != v
        }
        change = Change(whole=dict.fromkeys(self.state.keys() - state), rows={}, metadata=metadata)
        for name, new in state.items():
            old = self.state.get(name)
            if old is None or old.dtype != new.dtype or old.shape[1:] != new.shape[1:]:
                change["whole"][name] = new.clone()
            elif new.numel() <= _FEW_VALUES:
                if old.shape != new.shape or not torch.equal(_bits(old), _bits(new)):
                    change["whole"][name] = new.clone()
            else:
                differs = _bits(_resized(old, len(new))) != _bits(new)
                places = differs.reshape(len(new), -1).any(1).nonzero().flatten()
                if len(places) or len(old) != len(new):
                    change["rows"][name] = len(new), places, new[places]
        return change


def apply_to_state(state: MutableMapping[str, Tensor], change: Change) -> None:
    """Tensors that keep their shape are changed in place."""
    for name, new in change["whole"].items():
        if new is None:
            del state[name]
        elif name in state and (state[name].shape, state[name].dtype) == (new.shape, new.dtype):
            state[name].copy_(new)
        else:
            state[name] = new
    for name, (length, places, values) in change["rows"].items():
        state[name] = _resized(state[name], length)
        state[name][places] = values


@exclusive
def apply(agent: Agent, changes: Sequence[Change]) -> None:
    """The time follows the size of the change, apart from one look at the ids in each table."""
    with ExitStack() as edits:
        for table in (part for part in agent.modules() if isinstance(part, IdTable)):
            edits.enter_context(table.edited())
        state = agent.state_dict()
        for change in changes:
            apply_to_state(state, change)
            agent.metadata = agent.metadata | change["metadata"]
        # Torch's own loading copies nothing that is in place, while ours would keep a backup.
        nn.Module.load_state_dict(agent, state)


def _bits(values: Tensor) -> Tensor:
    """As whole numbers, among which NaN equals itself."""
    return values.view(_OF_SIZE[values.element_size()])


def _resized(rows: Tensor, length: int) -> Tensor:
    if len(rows) == length:
        return rows
    return torch.cat([rows[:length], rows.new_zeros(max(length - len(rows), 0), *rows.shape[1:])])
