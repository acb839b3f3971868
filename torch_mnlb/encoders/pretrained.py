"""What the frozen encoders of a catalogue's texts or images share."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Self, TypeVar

import torch
from torch import Tensor, nn

Entry = TypeVar("Entry")


RANDOM_WEIGHTS = "its checkpoint leaves some weights random, as one that needs custom code does"


class CatalogueEncoder(nn.Module):
    """An encoder that experiments apply once, to the environment's catalogue of kind `reads`."""

    reads: str


class Pretrained(CatalogueEncoder):
    def train(self, mode: bool = True) -> Self:
        """While frozen it stays in evaluation mode, whatever its parent does."""
        return super().train(mode and any(part.requires_grad for part in self.parameters()))

    def probe(self) -> Tensor:
        """The features `[1, d]` of one fixed input."""
        raise NotImplementedError

    @torch.no_grad()
    def fingerprint(self) -> tuple[str, list[float]]:
        """A digest of the weights, whatever their names; and the start of the probe's features."""
        # A pooling layer is random where the checkpoint has none. The probe covers one in use.
        weights = (part for name, part in self.named_parameters() if "pooler" not in name)
        digests = sorted(
            hashlib.sha256(w.float().cpu().contiguous().numpy().data).digest() for w in weights
        )
        return hashlib.sha256(b"".join(digests)).hexdigest(), self.probe()[0, :16].tolist()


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
