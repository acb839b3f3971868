"""Rebuilding a saved agent from plain values and tensors."""

from collections.abc import Callable, Iterator
from typing import cast

import torch
from torch import nn

from torch_mnlb import _checks as checks
from torch_mnlb._archives import Archive, Recipe
from torch_mnlb._files import read_archive
from torch_mnlb._host import silenced
from torch_mnlb._randomness import OwnGenerator, random_source
from torch_mnlb._staging import PathLike
from torch_mnlb._state import is_built_in
from torch_mnlb.core.agent import Agent
from torch_mnlb.encoders.learned import REBUILDABLE
from torch_mnlb.migrations import efficientnet, upgrade_recipe


def load(
    path: PathLike, *, encoder: nn.Module | None = None, device: str | torch.device = "cpu"
) -> Agent:
    """The agent that `save` wrote to `path`, on `device`. No code is unpickled.

    Args:
        encoder: for an agent around your own module, an instance of that module. A `NeuralLinear`
            puts the saved weights into it, and the others into a copy.
    """
    target = checks.device(device, work=0)
    return from_archive(cast(Archive, read_archive(path, "agent")), path, encoder, target)


def from_archive(
    content: Archive, source: object, encoder: nn.Module | None, device: str | torch.device = "cpu"
) -> Agent:
    try:
        upgrade_recipe(content["agent"], content["format_version"])
        with silenced():
            agent = _build(
                content["agent"], efficientnet.encoder(encoder, content["state"]), device
            )
        agent.load_state_dict(content["state"])
        agent.metadata = content["metadata"]
    except (KeyError, TypeError, RuntimeError) as error:
        fault = "does not match this encoder" if encoder is not None else "is not a whole agent"
        raise ValueError(f"{source} {fault}: {' '.join(str(error).split())}") from error
    if (source_of_draws := random_source(agent)) is not None:
        source_of_draws.home = None  # Workers may have given torch the same seed.
    return agent


def _build(recipe: Recipe, encoder: nn.Module | None, device: str | torch.device) -> Agent:
    known = _agents_by_name()
    if recipe["class"] not in known:
        raise ValueError(
            f"the file holds a {recipe['class']}, which is not one of ours: import the module that "
            "defines it first, or on the command line name it with 'imports=[my_package]'"
        )
    kind: Callable[..., Agent] = known[recipe["class"]]
    if "proposer" in recipe:
        return kind(_build(recipe["proposer"], None, device), **recipe["arguments"])
    if "encoder" not in recipe:
        return kind(**recipe["arguments"], device=device)
    if encoder is None:
        name, arguments = recipe["encoder"]["class"], recipe["encoder"]["arguments"]
        if arguments is None:
            raise ValueError(f"the agent was saved with your own {name}; pass one as encoder=")
        # The caller's random draws must stay as they are.
        with OwnGenerator(torch.Generator()), torch.device("cpu"):
            encoder = checks.passed_on(REBUILDABLE[name], **arguments)
    if "head" not in recipe:
        return kind(encoder, **recipe["arguments"], device=device)
    return kind(encoder.to(device), _build(recipe["head"], None, device), **recipe["arguments"])


def _agents_by_name() -> dict[str, type[Agent]]:
    """A built-in keeps its name. A class that was defined again, as in a notebook, is the last."""
    kinds = sorted(_subclasses(Agent), key=is_built_in)
    return {kind.__name__: kind for kind in kinds}


def _subclasses(kind: type[Agent]) -> Iterator[type[Agent]]:
    for child in kind.__subclasses__():
        yield from _subclasses(child)
        yield child
