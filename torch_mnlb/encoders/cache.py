"""Frozen features, computed once for a catalogue and kept on disk."""

import contextlib
import hashlib
import marshal
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path, PurePath
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._files import read_archive, write_archive
from torch_mnlb._host import warn
from torch_mnlb._staging import PathLike
from torch_mnlb._state import is_built_in, is_plain, plain
from torch_mnlb.encoders.inputs import Inputs, call, evaluating, named

Catalogue = Inputs | Sequence[PathLike]


_CONFIRMED = 4
_SETTINGS = Real, str, PurePath, list, tuple, dict, np.ndarray
_TORCHS_OWN = {*vars(nn.Module())}


def embed(
    encoder: nn.Module,
    catalogue: Catalogue,
    cache_dir: PathLike | None = None,
    batch_size: int = 64,
) -> Tensor:
    """The frozen features `[N, d]` of texts, image files, or tensors `[N, ...]` in a dict or not.

    They are cached in `cache_dir`, by default `$XDG_CACHE_HOME/torch_mnlb`, under a hash of the
    inputs and of the encoder's classes, attributes and weights. An encoder of your own may depend
    on more, so it is run on a few items to confirm what the cache holds.
    """
    if isinstance(catalogue, str) or not isinstance(catalogue, Tensor | Mapping | Sequence):
        forms = "a list of texts or files, a tensor or a dict of tensors"
        raise TypeError(f"catalogue must be {forms}, got {type(catalogue).__name__}")
    if cache_dir is None:
        cache_dir = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "torch_mnlb"
    path = Path(cache_dir) / f"{_key(encoder, catalogue)}.pt"
    with contextlib.suppress(OSError, ValueError):  # A missing or damaged entry is computed again.
        cached = cast(Tensor, read_archive(path, "features")["features"])
        if _is_known(encoder) or _is_confirmed(cached, encoder, catalogue):
            return cached
    features = computed(encoder, catalogue, checks.integer("batch_size", batch_size), progress=True)
    try:
        write_archive(path, "features", {"features": features})
    except OSError as error:
        warn(f"features were not cached: {error}")
    return features


def computed(encoder: nn.Module, catalogue: Catalogue, batch_size: int, progress: bool) -> Tensor:
    """`embed`, without the cache."""
    from tqdm.auto import tqdm

    if isinstance(catalogue, Sequence):
        # Texts of similar length share a batch, so that little work goes into padding.
        order = sorted(range(len(catalogue)), key=lambda index: len(str(catalogue[index])))
    else:
        columns = named("catalogue", catalogue)
        order = list(range(len(next(iter(columns.values())))))
    if not order:
        raise ValueError("catalogue must hold at least one item, got none")
    parts, starts = [], range(0, len(order), batch_size)
    with evaluating(encoder):
        for start in tqdm(starts, desc="features", leave=False) if progress else starts:
            rows = order[start : start + batch_size]
            if isinstance(catalogue, Sequence):
                parts.append(encoder([catalogue[row] for row in rows]).cpu())
            else:
                parts.append(call(encoder, {key: c[rows] for key, c in columns.items()}).cpu())
    features = torch.cat(parts)[torch.tensor(order, device="cpu").argsort()]
    checks.finite("the encoder's features", features)
    return features


def _is_known(encoder: nn.Module) -> bool:
    """Whether the key holds all that its features depend on."""
    of_torch = (type(part).__module__.startswith("torch.nn.") for part in encoder.modules())
    return is_built_in(type(encoder)) or all(of_torch)


def _is_confirmed(cached: Tensor, encoder: nn.Module, catalogue: Catalogue) -> bool:
    rows = list(range(0, len(cached), len(cached) // _CONFIRMED + 1))
    some: Catalogue
    if isinstance(catalogue, Sequence):
        rows.append(max(range(len(cached)), key=lambda row: len(str(catalogue[row]))))
        some = [catalogue[row] for row in rows]
    elif isinstance(catalogue, Tensor):
        some = catalogue[rows]
    else:
        some = {key: column[rows] for key, column in catalogue.items()}
    fresh, stored = computed(encoder, some, len(rows), progress=False), cached[rows]
    if (fresh.shape, fresh.dtype) != (stored.shape, stored.dtype):
        return False
    # Other batches round otherwise.
    return bool((fresh - stored).abs().max() <= 1e-5 * stored.abs().max())


def _key(encoder: nn.Module, catalogue: Catalogue) -> str:
    digest = hashlib.sha256(f"{type(encoder).__qualname__} {encoder!r}".encode())
    tensors = [*encoder.state_dict().items(), *encoder.named_buffers()]
    for module in encoder.modules():
        attributes = [item for item in vars(module).items() if item[0] not in _TORCHS_OWN]
        settings = [(name, plain(v)) for name, v in attributes if isinstance(v, _SETTINGS)]
        settings = [setting for setting in settings if is_plain(setting[1])]
        digest.update(f"{type(module).__module__}.{type(module).__qualname__} {settings}".encode())
        hooks = *module._forward_pre_hooks.values(), *module._forward_hooks.values()
        for function in (module.forward, *hooks, *(value for _, value in attributes)):
            digest.update(marshal.dumps(getattr(function, "__code__", None), 2))
        tensors += [item for item in attributes if isinstance(item[1], Tensor)]
    if isinstance(catalogue, Sequence):
        digest.update(repr(list(catalogue)).encode())
        for path in catalogue if getattr(encoder, "reads", None) == "images" else ():
            with contextlib.suppress(OSError):  # The encoder will say what is wrong with it.
                digest.update(Path(path).read_bytes())
    else:
        tensors += sorted(named("catalogue", catalogue).items())
    for name, value in tensors:
        digest.update(f"{name} {value.dtype} {value.shape}".encode())
        digest.update(value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
