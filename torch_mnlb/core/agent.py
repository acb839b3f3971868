"""What every agent offers its caller, whatever it learns."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import torch
from torch import Tensor

from torch_mnlb._files import PathLike, write_archive
from torch_mnlb._state import Rebuildable, Statistics, is_plain, plain
from torch_mnlb.offers.offer import Offer

_Agent = TypeVar("_Agent", bound="Agent")
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")


class _Lock:
    """A re-entrant lock that copies and pickles as a new one."""

    def __init__(self) -> None:
        self.held = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Lock, ()


def exclusive(
    method: Callable[Concatenate[_Agent, _Arguments], _Result],
) -> Callable[Concatenate[_Agent, _Arguments], _Result]:
    """Run a method under the agent's lock, and outside the caller's autocast."""

    @functools.wraps(method)
    def guarded(agent: _Agent, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with agent._lock.held:
            if not torch.is_autocast_enabled("cpu" if agent.on_cpu else agent.device.type):
                return method(agent, *args, **kwargs)
            with torch.autocast(agent.device.type, enabled=False):
                return method(agent, *args, **kwargs)

    return guarded


class Agent(Rebuildable, Statistics):
    """Selects offers and learns from choices. Any thread may call it; calls take turns.

    `metadata` is a dict of plain values that is saved with the agent.
    """

    capacity: int
    takes_scores_and_ids = False
    select: Callable[..., Offer]

    def __init__(self, **placement: Any) -> None:
        super().__init__(**placement)
        self._lock = _Lock()
        self.metadata: dict[str, Any] = {}

    def update(self, offer: Offer, choice: Tensor | int) -> None:
        raise NotImplementedError

    def warm_up_kernels(self) -> None:
        """Compile what `select` and `update` will need, or load it from the cache.

        Nothing is learned.
        """

    def wait_for_refit(self) -> None:
        """Return once no refit is under way in the background."""

    def diagnostics(self) -> dict[str, Tensor]:
        """Figures to monitor, one for each learner."""
        return {}

    @exclusive
    def save(self, path: PathLike) -> None:
        """Write the agent atomically, for `torch_mnlb.load`."""
        content = {"agent": self.recipe(), "metadata": _storable(plain(self.metadata))}
        state = {name: value.cpu() for name, value in self.state_dict().items()}
        write_archive(path, "agent", content | {"state": state})

    def check_answer(self, offer: Offer, choice: Tensor | int) -> object:
        """Raise what `update` would raise, and change nothing."""
        raise NotImplementedError

    def rebuilt(self, **changes: Any) -> Self:
        """An agent that has learned nothing, with this one's arguments except for `changes`."""
        with warnings.catch_warnings(action="ignore"):  # the constructor has warned once already
            return type(self)(**(self._arguments | {"device": self.device} | changes))

    def recipe(self) -> dict[str, Any]:
        """What `load` needs to construct this agent again, in plain values."""
        return {"class": type(self).__name__, "arguments": _storable(self._arguments)}


def _storable(value: Any) -> Any:
    """Refuse now what a weights-only load would refuse later."""
    if not is_plain(value):
        raise TypeError(f"only plain values can be saved, got {value!r}")
    return value
