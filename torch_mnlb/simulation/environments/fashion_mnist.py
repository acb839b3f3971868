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
from torch_mnlb.simulation.environments.base import Block, CatalogueEnvironment, Common, normal

_SOURCE = (
    "get it from https://github.com/zalandoresearch/fashion-mnist, "
    "or Debian's package dataset-fashion-mnist"
)
_CLASSES, _ROUNDS_A_TURN = 10, 1000


class FashionMNIST(CatalogueEnvironment):
    """Each run likes each kind of garment by a utility from N(-3, 1.5²). Agents see only images.

    Features are 32 principal components of the pixels, unless an encoder reads the images.

    Args:
        ids: agents that take ids get them.
        item_spread: the standard deviation of what each item adds, which no image shows.
        turnover: the share of the items that is replaced every 1,000 rounds, oldest first. That
            takes twice as many images, which come back under new ids once all have had a turn.
    """

    def __init__(
        self,
        path: str | None = None,
        items: int = 5000,
        *,
        ids: bool = False,
        item_spread: float = 0.0,
        turnover: float = 0.0,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        self.items = checks.integer("env.items", items, max(self.candidates, 32))
        self.has_ids = checks.flag("env.ids", ids)
        self.turnover = checks.positive("env.turnover", turnover, or_zero=True, at_most=1)
        needed = items * (2 if turnover else 1)
        images = _read_idx(path, "t10k-images-idx3-ubyte")[:needed].unsqueeze(1)
        self.labels = _read_idx(path, "t10k-labels-idx1-ubyte")[:needed].long()
        if not len(images) == len(self.labels) == needed:
            raise ValueError(f"env.items needs {needed} images, but {path} holds {len(images)}")
        self.catalogue = {"images": images}
        tastes = torch.randn(self.runs, _CLASSES, generator=self.seeded("instance"))
        self.tastes = 1.5 * tastes.double() - 3
        own = normal(self.seeded("items"), needed, self.runs).T
        self.own = checks.positive("env.item_spread", item_spread, or_zero=True) * own
        pixels = PixelEncoder()(images)
        self.use_features(Projection(pixels, 32)(pixels))

    def draw(self, generator: torch.Generator, start: int) -> Block:
        oldest = round(start // _ROUNDS_A_TURN * self.turnover * self.items)
        ids = oldest + self.sample_candidates(generator, self.items)
        rows, runs = ids % len(self.table), torch.arange(self.runs)[:, None]
        utilities = self.tastes[runs, self.labels[rows]] + self.own[runs, rows]
        return Block(self.table[rows], utilities, ids=ids if self.has_ids else None)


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
