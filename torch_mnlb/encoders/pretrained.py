"""What the frozen encoders of a catalogue's texts or images share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from torch import nn


class CatalogueEncoder(nn.Module):
    """An encoder that experiments apply once, to the environment's catalogue of kind `reads`."""

    reads: str


class Pretrained(CatalogueEncoder):
    def train(self, mode: bool = True) -> Self:
        """While frozen it stays in evaluation mode, whatever its parent does."""
        return super().train(mode and any(part.requires_grad for part in self.parameters()))


@contextmanager
def loading(kind: str, model: object) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(
            f"cannot load {kind} model {model}, by name or as a folder: {cause}"
        ) from error
