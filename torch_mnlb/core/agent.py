"""What every agent offers its caller, whatever it learns."""

import copy
import functools
import pickle
import secrets
import warnings
from collections.abc import Callable, Sequence
from multiprocessing.reduction import ForkingPickler
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._files import write_archive
from torch_mnlb._host import Lock, silenced, uncompiled
from torch_mnlb._randomness import RandomSource
from torch_mnlb._staging import PathLike
from torch_mnlb._state import GrowingStatistics, Placement, Rebuildable, Statistics, is_plain, plain
from torch_mnlb.core.policy import Candidates, Policy
from torch_mnlb.offers import Offer
from torch_mnlb.offers.baskets import Purchases, purchases

_Agent = TypeVar("_Agent", bound="Agent")
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")


def exclusive(
    method: Callable[Concatenate[_Agent, _Arguments], _Result],
) -> Callable[Concatenate[_Agent, _Arguments], _Result]:
    """Run a method under the agent's lock, and outside the caller's autocast and compiler."""

    @functools.wraps(method)
    def guarded(agent: _Agent, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with agent._lock.held:
            if not torch.is_autocast_enabled("cpu" if agent.on_cpu else agent.device.type):
                return method(agent, *args, **kwargs)
            with torch.autocast(agent.device.type, enabled=False):
                return method(agent, *args, **kwargs)

    return uncompiled(guarded)


class Agent(Policy, Rebuildable, Statistics):
    """Selects offers and learns from choices. Any thread may call it; calls take turns."""

    select: Callable[..., Offer]
    takes_baskets = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        ForkingPickler.register(cls, _sent_to_a_process)

    def __init__(self, **placement: Unpack[Placement]) -> None:
        super().__init__(**placement)
        self._lock = Lock()
        self.metadata = {}

    @property
    def randomness(self) -> RandomSource | None:
        """Where the agent's random draws come from, if it makes any."""
        return None

    def draws_at_random(self) -> bool:
        return self.randomness is not None

    def with_draws(self, seed: int) -> Self:
        twin = copy.deepcopy(self)
        if twin.randomness is not None:
            twin.randomness.draws.fill_(seed)
        return twin

    def with_capacity(self, capacity: int) -> Self:
        view = copy.copy(self)
        view.capacity = checks.integer("capacity", capacity)
        if (effects := self.slot_effects) is not None and capacity > effects.shape[-1]:
            raise ValueError(
                f"capacity is {capacity}, but the agent knows {effects.shape[-1]} slots"
            )
        return view

    def update(self, offer: Offer, choice: Tensor | int) -> None:
        raise NotImplementedError

    @exclusive
    def reseed(self, seed: int | None = None) -> None:
        """Start the random draws anew. `None` takes the seed from the system.

        Processes that load one file make the same draws, until each calls this.
        """
        seed = secrets.randbits(63) if seed is None else checks.integer("seed", seed, 0)
        if seed >= 2**63:
            raise ValueError(f"seed must be below 2**63, got {seed}")
        if self.randomness is not None:
            self.randomness.reseed(seed)

    def purchases_in(self, offer: Offer, bought: Tensor) -> Purchases:
        """A basket as single choices, if the agent can learn those soundly."""
        singles = purchases(offer, bought, self.batch_shape)
        if singles.repeats and not self.takes_baskets:
            raise ValueError(
                f"{type(self).__name__} cannot learn a basket of several items, since its "
                "confidence set assumes one choice a visit; use Adaptive, Thompson or OnlineUCB"
            )
        return singles

    def forget_users(self, users: Tensor | Sequence[int] | int) -> None:
        """Remove all that is kept about these users. What they taught about everyone stays."""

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
        write_archive(path, "agent", self.archived())

    def archived(self) -> dict[str, object]:
        """What `save` writes."""
        content = {"agent": self.recipe(), "metadata": _storable(plain(self.metadata))}
        return content | {"state": {name: part.cpu() for name, part in self.state_dict().items()}}

    def offer_of(self, candidates: Candidates, items: Tensor) -> Offer:
        """The offer of these `items`, as if `offer_for` had made it."""
        return Offer.from_items(candidates.features, items, **candidates.given)

    def check_answer(self, offer: Offer, choice: Tensor | int) -> object:
        """Raise what `update` would raise, and change nothing."""
        raise NotImplementedError

    def rebuilt(self, **changes: object) -> Self:
        """An agent that has learned nothing, with this one's arguments except for `changes`."""
        with silenced():  # the constructor has warned once already
            arguments: dict[str, Any] = self._arguments | {"device": self.device} | changes
            return type(self)(**arguments)

    def recipe(self) -> dict[str, object]:
        """What `load` needs to construct this agent again, in plain values."""
        return {"class": type(self).__name__, "arguments": _storable(self._arguments)}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = fn(torch.empty(1, device=self.device))
        grows = any(isinstance(m, GrowingStatistics) and m.may_grow for m in self.modules())
        if grows and probe.is_cpu and probe.is_shared():
            problem = "has tables that grow, which processes cannot share; each will have a copy"
            warnings.warn(f"{type(self).__name__} {problem}", stacklevel=2)
            return self
        return super()._apply(fn, recurse)


def _sent_to_a_process(agent: Agent) -> tuple[Any, ...]:
    """A copy, unless `share_memory` was called. Torch would share some buffers, and not others."""
    if agent.on_cpu and all(buffer.is_shared() for buffer in agent.buffers()):
        return tuple(agent.__reduce_ex__(2))
    return ForkingPickler.loads, (pickle.dumps(agent),)


def _storable(value: object) -> object:
    """Refuse now what a weights-only load would refuse later."""
    if not is_plain(value):
        raise TypeError(f"only plain values can be saved, got {value!r}")
    return value
