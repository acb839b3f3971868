"""What the frozen encoders of a catalogue's texts or images share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Self, TypeVar

from torch import nn

Entry = TypeVar("Entry")


class CatalogueEncoder(nn.Module):
    """An encoder that experiments apply once, to the environment's catalogue of kind `reads`."""

    reads: str


class Pretrained(CatalogueEncoder):
    def train(self, mode: bool = True) -> Self:
        """While frozen it stays in evaluation mode, whatever its parent does."""
        return super().train(mode and any(part.requires_grad for part in self.parameters()))


def checked_list(name: str, entries: Iterable[Entry], kind: str, *types: type) -> list[Entry]:
    """`entries` as a list of at least one, each of `types`, which errors call a `kind`."""
    if isinstance(entries, str | PathLike):
        raise TypeError(f"{name} must be a list of {kind}s, got a single {kind}")
    if not (found := list(entries)):
        raise ValueError(f"{name} must hold at least one {kind}, got none")
    for entry in found:
        # The error names no index, since `embed` sorts its batches.
        if not isinstance(entry, types):
            raise TypeError(f"{name} must hold only {kind}s, got {entry!r:.60}")
    return found


@contextmanager
def loading(kind: str, model: object) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        cause = str(error).splitlines()[0]
        problem = f"cannot load {kind} model {model}, by name or as a folder"
        raise ValueError(f"{problem}: {cause}") from error
