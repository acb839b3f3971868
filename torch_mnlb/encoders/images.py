"""Images, as tensors or as files, through a pretrained model or as raw pixels."""

import inspect
import io
import os
from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._host import require
from torch_mnlb._randomness import OwnGenerator
from torch_mnlb._staging import PathLike
from torch_mnlb.encoders.pretrained import (
    RANDOM_WEIGHTS,
    CatalogueEncoder,
    Pretrained,
    checked_list,
    loading,
)

Images = Tensor | Sequence[PathLike]
DEFAULT_IMAGE_MODEL = "facebook/dinov2-small"


class ImageEncoder(Pretrained):
    """Unit-length features `[N, d]` from a Hugging Face `model`, by name or in a local folder.

    Takes a list of files, or images `[N, 1 or 3, H, W]` as bytes or in [0, 1]. They get the model's
    own preprocessing. Where a model has no pooled output, `pooling` takes the "cls" token or the
    "mean" of all tokens; by default the first, if the model has such a token.
    """

    reads = "images"

    def __init__(self, model: PathLike | None = None, *, pooling: str | None = None) -> None:
        super().__init__()
        checks.one_of("pooling", pooling, (None, "cls", "mean"))
        transformers = require("transformers", "image")
        model = DEFAULT_IMAGE_MODEL if model is None else model
        if not isinstance(model, str | os.PathLike):
            raise TypeError(f"model must be a name on the hub or a folder, got {model!r}")
        with loading("image", model):
            self.processor = transformers.AutoImageProcessor.from_pretrained(model)
            options = {"weights_only": True, "output_loading_info": True, "dtype": torch.float32}
            self.model, found = transformers.AutoModel.from_pretrained(model, **options)
            if any(
                "pooler" not in key and "mask_token" not in key for key in found["missing_keys"]
            ):
                raise ValueError(RANDOM_WEIGHTS)
        if getattr(self.model.config, "mask_ratio", 0):  # ViT-MAE would hide random patches.
            self.model.config.mask_ratio = 0.0
        names = [name for name, _ in self.model.named_parameters()]
        has_class_token = any("cls_token" in name or "class_embedding" in name for name in names)
        self.pooling = pooling or ("cls" if has_class_token else "mean")
        # A classifier's checkpoint has no pooling layer, which would then be random.
        self._has_pooler = not any("pooler" in key for key in found["missing_keys"])
        self.requires_grad_(False).eval()

    def forward(self, images: Images) -> Tensor:
        if not isinstance(images, Tensor):
            images = checked_list("images", images, "file", str, os.PathLike, io.IOBase)
        return nn.functional.normalize(self._pooled(images))

    def _pooled(self, images: Images) -> Tensor:
        arrays = _as_bytes(images) if isinstance(images, Tensor) else map(read_image, images)
        options = {"input_data_format": "channels_last", "return_tensors": "pt"}
        given = self.processor(list(arrays), **options).to(self.model.device)
        given["pixel_values"] = given["pixel_values"].to(self.model.dtype)
        # A model of both texts and images, such as CLIP, has a method for images alone.
        network = getattr(self.model, "get_image_features", self.model)
        taken = inspect.signature(getattr(network, "forward", network)).parameters
        with OwnGenerator(torch.Generator()) if "noise" in taken else nullcontext():
            output = network(**{name: value for name, value in given.items() if name in taken})
        if self._has_pooler and (pooled := output.get("pooler_output")) is not None:
            return pooled.flatten(1)
        states = output.last_hidden_state
        if states.dim() == 4:  # A map of features is `[N, channels, H, W]`.
            return states.mean((-1, -2))
        if self.pooling == "cls":
            return states[:, 0]
        present = given.get("pixel_attention_mask", states.new_ones(states.shape[:2]))
        return (states * present.unsqueeze(-1)).sum(1) / present.sum(1, keepdim=True)

    def probe(self) -> Tensor:
        return self(torch.linspace(0, 1, 3 * 32**2, device="cpu").view(1, 3, 32, 32))

    def extra_repr(self) -> str:
        """Part of the cache key, since the preprocessing is not among the weights."""
        return repr(self.processor)


class PixelEncoder(CatalogueEncoder):
    """Raw pixels: what a pretrained image model has to beat."""

    reads = "images"

    def forward(self, images: Tensor) -> Tensor:
        return unit_range(images).flatten(1)


def unit_range(images: Tensor) -> Tensor:
    return images if images.is_floating_point() else images / 255


def _as_bytes(images: Tensor) -> list[np.ndarray]:
    """Each `[H, W, 3]`."""
    if images.dim() != 4 or images.shape[1] not in (1, 3):
        raise ValueError(f"images must have shape [N, 1 or 3, H, W], got {list(images.shape)}")
    pixels = unit_range(images.detach().cpu()).float()
    if not ((pixels > -0.01) & (pixels < 1.01)).all():
        raise ValueError("images must be bytes, or lie in [0, 1]; the model normalises them itself")
    whole = (255 * pixels.clamp(0, 1)).round().byte().expand(-1, 3, -1, -1)
    return list(whole.permute(0, 2, 3, 1).contiguous().numpy())


def read_image(path: PathLike) -> np.ndarray:
    """`[H, W, 3]` as a viewer shows it: upright, and on white."""
    from PIL import Image, ImageOps  # `import torch_mnlb` must load only torch.

    try:
        with Image.open(path) as stored:
            upright = ImageOps.exif_transpose(stored) or stored
            if upright.mode.startswith("I;16"):
                upright = Image.fromarray((np.array(upright) >> 8).astype(np.uint8))
            white = Image.new("RGBA", upright.size, "white")
            return np.array(Image.alpha_composite(white, upright.convert("RGBA")).convert("RGB"))
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read the image {path}: {error}") from error
