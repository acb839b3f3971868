"""What every agent offers its caller, whatever it learns."""

import functools
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.reduction import ForkingPickler
from typing import Concatenate, Literal, ParamSpec, Self, TypeVar, Unpack, cast

import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._archives import Archive, Recipe
from torch_mnlb._files import Section, write_archive
from torch_mnlb._host import Lock, is_listed_for_ddp, silenced, uncompiled, warn, without_autocast
from torch_mnlb._randomness import OwnGenerator, random_source
from torch_mnlb._staging import PathLike
from torch_mnlb._state import (
    GrowingStatistics,
    Placement,
    Rebuildable,
    Statistics,
    is_built_in,
    is_plain,
    plain,
)
from torch_mnlb.migrations import upgrade_state
from torch_mnlb.offers import Offer
from torch_mnlb.offers.feedback import Choice, Ranking

_Agent = TypeVar("_Agent", bound="Agent")
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")


Ability = Literal["baskets", "fit", "forgetting", "rankings", "revisions", "unknowns"]


def exclusive(
    method: Callable[Concatenate[_Agent, _Arguments], _Result],
) -> Callable[Concatenate[_Agent, _Arguments], _Result]:
    """Run a method under the agent's lock, and outside the caller's autocast and compiler."""

    @uncompiled
    def in_full(agent: _Agent, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with agent._lock.held, without_autocast(agent.device):
            return method(agent, *args, **kwargs)

    @functools.wraps(method)
    def guarded(agent: _Agent, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if "torch._dynamo" in sys.modules or torch._C._is_any_autocast_enabled():
            return in_full(agent, *args, **kwargs)
        with agent._lock.held:  # A small request would notice the calls that this saves.
            return method(agent, *args, **kwargs)

    return guarded


class Agent(Rebuildable, Statistics):
    """Selects offers and learns from choices. Any thread may call it; calls take turns.

    Attributes:
        capacity: the most items in an offer.
        metadata: a dict of plain values, which is saved with the agent.
        supports: what the agent can do beyond the basics; see docs/extending.md.
    """

    select: Callable[..., Offer]
    capacity: int
    outside_option = True
    takes_scores_and_ids = False
    supports: frozenset[Ability] = frozenset()
    _settings: frozenset[str] = frozenset()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        ForkingPickler.register(cls, _sent_to_a_process)
        if is_built_in(cls):
            type.__setattr__(cls, "__init__", _fixing_settings(cls))

    def __init__(self, **placement: Unpack[Placement]) -> None:
        super().__init__(**placement)
        self._lock = Lock()
        self.metadata: Section = {}

    def __setattr__(self, name: str, value: object) -> None:
        """A setting that is changed must take effect and be saved, which only `radius` can."""
        if name not in self._settings:
            return super().__setattr__(name, value)
        if name != "radius" or name not in self._arguments:
            raise AttributeError(f"{name} cannot be set; pass it when you construct the agent")
        super().__setattr__(name, checks.positive(name, value, or_zero=True))
        self._arguments = self._arguments | {name: plain(value)}

    @property
    def slot_effects(self) -> Tensor | None:
        """What each slot adds to a utility, `[*batch_shape, K]`, where that is learned."""
        return None

    @property
    def similarity(self) -> Tensor | None:
        """How far look-alikes compete, `[*batch_shape]` from 0 to 1, where that is learned."""
        return None

    def update(self, offer: Offer, choice: Choice = None, *, ranking: Ranking = None) -> None:
        """Learn that `choice` `[...]`, one of `offer.items` or -1 for nothing, answered `offer`.

        A bool `choice` `[..., K]` is a basket: it marks the slots whose items were bought.
        A `ranking` `[..., R]` stands in its place: some of `offer.items`, the best first, padded
        with -1. Its first is the choice, and each further one a choice among the items left.
        """
        raise NotImplementedError

    def revise(self, offer: Offer, choice: Choice) -> None:
        """Correct an `offer` that was learned as "nothing": `choice` was bought after all.

        `choice` is as for `update`, and -1 leaves an offer as it was learned.
        """
        raise NotImplementedError

    @exclusive
    def reseed(self, seed: int | None = None) -> None:
        """Start the random draws anew. With `None` they come from the system, and never repeat."""
        if (source := random_source(self)) is not None:
            source.reseed(seed)

    def forget_users(self, users: Tensor | Sequence[int] | int) -> None:
        """Remove all that is kept about these users. What they taught about everyone stays."""

    def warm_up_kernels(self) -> None:
        """Compile what `select` and `update` will need, or load it from the cache.

        Nothing is learned.
        """

    def diagnostics(self) -> dict[str, Tensor]:
        """Figures to monitor, one for each learner."""
        return {}

    @exclusive
    def save(self, path: PathLike) -> None:
        """Write the agent atomically, for `torch_mnlb.load`."""
        write_archive(path, "agent", archived(self))

    def check_answer(self, offer: Offer, choice: Choice) -> object:
        """Raise what `update` would raise, and change nothing."""
        raise NotImplementedError

    def rebuilt(self, **changes: object) -> Self:
        """An agent that has learned nothing, with this one's arguments except for `changes`."""
        arguments = self._arguments | {"device": self.device} | changes
        # The constructor has warned once already, and the caller's draws must stay as they are.
        with silenced(), OwnGenerator(torch.Generator()):
            twin = checks.passed_on(type(self), **arguments)
        if (own := random_source(self)) is not None and (new := random_source(twin)) is not None:
            new.entropy = own.entropy
        return twin

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        """A parent's DDP does not see the agent, or it would overwrite it with that of rank 0."""
        if not prefix or not is_listed_for_ddp():
            yield from super().named_modules(memo, prefix, remove_duplicate)

    def _recipe(self) -> Recipe:
        """What `load` needs to construct this agent again."""
        return {"class": type(self).__name__, "arguments": self._arguments}

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: object) -> None:
        upgrade_state(state, prefix)
        super()._load_from_state_dict(state, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = fn(torch.empty(1, device=self.device))
        grows = any(isinstance(m, GrowingStatistics) and m.may_grow for m in self.modules())
        if grows and probe.is_cpu and probe.is_shared():
            problem = "has tables that grow, which processes cannot share; each will have a copy"
            warn(f"{type(self).__name__} {problem}")
            return self
        return super()._apply(fn, recurse)


def archived(agent: Agent) -> Archive:
    """What `save` writes. It refuses now what a weights-only load would refuse later."""
    recipe, metadata = agent._recipe(), cast(Section, plain(agent.metadata))
    for value in recipe, metadata:
        if not is_plain(value):
            raise TypeError(f"only plain values can be saved, got {value!r}")
    state = {name: part.cpu() for name, part in agent.state_dict().items()}
    return Archive(agent=recipe, metadata=metadata, state=state)


def _fixing_settings(kind: type[Agent]) -> Callable[..., None]:
    """The constructor, after which the attributes that are named like its arguments are fixed."""
    construct: Callable[..., None] = kind.__init__
    constructors = (vars(base).get("__init__") for base in filter(is_built_in, kind.__mro__))
    names = {name for own in constructors if own for name in inspect.signature(own).parameters}

    @functools.wraps(construct)
    def fixing(agent: Agent, /, *args: object, **kwargs: object) -> None:
        construct(agent, *args, **kwargs)
        if type(agent) is kind:
            agent._settings = frozenset({*names, "radius"} - {"device", *agent._modules})

    return fixing


def _sent_to_a_process(agent: Agent) -> tuple[Callable[..., object], tuple[object, ...]]:
    """A copy, unless `share_memory` was called. Torch would share some buffers, and not others."""
    if all(buffer.is_cpu and buffer.is_shared() for buffer in agent.buffers()):
        return cast(tuple[Callable[..., object], tuple[object, ...]], agent.__reduce_ex__(2))
    return ForkingPickler.loads, (pickle.dumps(agent),)
