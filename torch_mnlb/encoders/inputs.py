"""Calling any module on raw inputs that are a tensor or a dict of tensors."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks

Inputs = Tensor | Mapping[str, Tensor]
Named = dict[str, Tensor]


def named(name: str, inputs: Inputs | None) -> Named:
    """Inputs as a dict, in which a lone tensor has the empty name."""
    if inputs is None:
        return {}
    if not isinstance(inputs, Mapping):
        return {"": checks.tensor(name, inputs)}
    if not inputs or not all(isinstance(key, str) and key and "." not in key for key in inputs):
        raise ValueError(f"{name} needs non-empty text keys without dots, got {list(inputs)}")
    return {key: checks.tensor(f"{name}[{key!r}]", value) for key, value in inputs.items()}


def each(change: Callable[[Tensor], Tensor], values: Named) -> Named:
    return {name: change(value) for name, value in values.items()}


@runtime_checkable
class Towers(Protocol):
    """An encoder whose `forward(items, context)` is `combine(items, encode_context(context))`.

    A request's context is then encoded once, and not once for each item.
    """

    encode_context: Callable[..., Tensor]
    combine: Callable[..., Tensor]


def encode(encoder: nn.Module, items: Named, context: Named, shown: Tensor) -> Tensor:
    """Features `[..., N, d]` of the items that are `shown` `[..., N]`; zero for the others.

    The encoder gets flat rows, and only real ones, so padding never reaches a batch norm.
    """
    where = shown.nonzero(as_tuple=True)

    def at(value: Tensor, index: tuple[Tensor, ...]) -> Tensor:
        if not index:
            return value.expand(len(where[0]), *value.shape)
        return value[tuple(part.to(value.device) for part in index)]

    arguments = [{name: at(value, where) for name, value in items.items()}]
    if context and isinstance(encoder, Towers):
        asking = shown.any(-1)
        once = {name: value[asking.to(value.device)] for name, value in context.items()}
        users = call(encoder, once, method=encoder.encode_context)
        places = asking.flatten().cumsum(0).view_as(asking) - 1
        arguments.append({"": users[at(places, where[:-1]).to(users.device)]})
        rows = call(encoder, *arguments, method=encoder.combine)
    else:
        if context:
            arguments.append({name: at(value, where[:-1]) for name, value in context.items()})
        rows = call(encoder, *arguments)
    index = tuple(part.to(rows.device) for part in where)
    return rows.new_zeros(*shown.shape, rows.shape[-1]).index_put(index, rows)


def call(
    encoder: nn.Module, *arguments: Named, method: Callable[..., Tensor] | None = None
) -> Tensor:
    """The encoder's features `[rows, d]` for rows of inputs."""
    rows, shapes = output_of(encoder, *arguments, method=method), shapes_of(*arguments)
    if not isinstance(rows, Tensor) or rows.dim() != 2 or len(rows) != shapes[0][0]:
        got = list(rows.shape) if isinstance(rows, Tensor) else type(rows).__name__
        raise ValueError(f"the encoder must map inputs {shapes} to [{shapes[0][0]}, d], got {got}")
    return rows


def output_of(
    module: nn.Module, *arguments: Named, method: Callable[..., Tensor] | None = None
) -> object:
    """What it or its `method` gives for inputs, which are moved to its device and precision."""
    like = next((p for p in module.parameters() if p.is_floating_point()), None)

    def fitted(value: Tensor) -> Tensor:
        if like is None:
            return value
        return value.to(like) if value.is_floating_point() else value.to(like.device)

    given = [fitted(part[""]) if "" in part else each(fitted, part) for part in arguments]
    try:
        return (method or module)(*given)
    except (RuntimeError, IndexError, KeyError, TypeError) as error:
        problem = f"refused inputs of shapes {shapes_of(*arguments)}"
        raise ValueError(f"the model or encoder {problem}: {error}") from error


def shapes_of(*arguments: Named) -> list[list[int]]:
    return [list(value.shape) for part in arguments for value in part.values()]


def with_constant(features: Tensor, dim: int) -> Tensor:
    """Features of size `dim`: as they are, or with a constant 1 where they are one short."""
    if features.shape[-1] not in (dim, dim - 1):
        size = features.shape[-1]
        raise ValueError(
            f"the encoder gives {size} features, so dim must be {size + 1} or {size}, got {dim}"
        )
    return torch.nn.functional.pad(features, (0, dim - features.shape[-1]), value=1.0)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Switch off dropout, batch statistics and gradients, then put every mode back."""
    training = [part for part in module.modules() if part.training]
    for part in training:
        part.training = False
    try:
        with torch.no_grad():
            yield
    finally:
        for part in training:
            part.training = True


def flat_weights(encoder: nn.Module) -> Tensor:
    """The encoder's parameters as one vector. Frozen ones are left out."""
    parts = [part.flatten() for part in encoder.parameters() if part.requires_grad]
    return torch.cat(parts) if parts else torch.zeros(0, device="cpu")


def takes_context(encoder: nn.Module) -> bool:
    return len(inspect.signature(encoder.forward).parameters) > 1
