"""Raw inputs to features. An encoder maps rows of items, and of context if any, to `[rows, d]`."""

from torch_mnlb.encoders.cache import embed
from torch_mnlb.encoders.images import ImageEncoder, PixelEncoder
from torch_mnlb.encoders.learned import MLP, Ranker, Taste, TwoTower
from torch_mnlb.encoders.pretrained import CatalogueEncoder
from torch_mnlb.encoders.projection import Projection
from torch_mnlb.encoders.text import TextEncoder

__all__ = [
    "MLP",
    "CatalogueEncoder",
    "ImageEncoder",
    "PixelEncoder",
    "Projection",
    "Ranker",
    "Taste",
    "TextEncoder",
    "TwoTower",
    "embed",
]
