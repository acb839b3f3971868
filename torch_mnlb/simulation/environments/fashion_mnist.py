"""Real product images (Xiao, Rasul and Vollgraf 2017), with simulated tastes."""

import gzip
import struct
import zlib
from pathlib import Path
from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb.encoders import PixelEncoder, Projection
from torch_mnlb.simulation.environments.base import Block, CatalogueEnvironment, Common

_SOURCE = (
    "get it from https://github.com/zalandoresearch/fashion-mnist, "
    "or Debian's package dataset-fashion-mnist"
)
_CLASSES = 10


class FashionMNIST(CatalogueEnvironment):
    """Each run likes each kind of garment by a utility from N(-3, 1.5²). Agents see only images.

    Features are 32 principal components of the pixels, unless an encoder reads the images.
    """

    def __init__(
        self, path: str | None = None, items: int = 5000, **common: Unpack[Common]
    ) -> None:
        super().__init__(**common)
        checks.integer("env.items", items, max(self.candidates, 32))
        images = _read_idx(path, "t10k-images-idx3-ubyte")[:items].unsqueeze(1)
        self.labels = _read_idx(path, "t10k-labels-idx1-ubyte")[:items].long()
        if not len(images) == len(self.labels) == items:
            raise ValueError(f"env.items is {items}, but {path} holds {len(images)} images")
        self.catalogue = {"images": images}
        tastes = torch.randn(self.runs, _CLASSES, generator=self.seeded("instance"))
        self.tastes = 1.5 * tastes.double() - 3
        pixels = PixelEncoder()(images)
        self.use_features(Projection(pixels, 32)(pixels))

    def draw(self, generator: torch.Generator, start: int) -> Block:
        rows = self.sample_candidates(generator, len(self.table))
        utilities = self.tastes[torch.arange(self.runs)[:, None], self.labels[rows]]
        return Block(self.table[rows], utilities)


def _read_idx(folder: str | None, name: str) -> Tensor:
    options = [Path(folder or "").expanduser() / f"{name}{ending}" for ending in (".gz", "")]
    path = next((option for option in options if option.is_file()), None)
    if folder is None or path is None:
        raise FileNotFoundError(
            f"data.path must be a folder with {name}.gz, got {folder}; {_SOURCE}"
        )
    try:
        content = gzip.decompress(path.read_bytes()) if path.suffix else path.read_bytes()
        header = 4 + 4 * content[3]
        shape = struct.unpack(f">{content[3]}I", content[4:header])
        return torch.frombuffer(bytearray(content[header:]), dtype=torch.uint8).view(shape)
    except (
        OSError,
        EOFError,
        IndexError,
        RuntimeError,
        ValueError,
        struct.error,
        zlib.error,
    ) as error:
        raise ValueError(f"{path} is not a whole IDX file; {_SOURCE}") from error
