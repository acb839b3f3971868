"""Composed configs as plain values."""

from collections.abc import Mapping
from typing import cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf

from torch_mnlb._files import Section
from torch_mnlb.cli.arguments import decoded

Config = Section


def resolved(config: DictConfig | ListConfig) -> Config:
    values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    assert isinstance(values, dict)
    return decoded(cast("dict[str, object]", values))


def flattened(config: Mapping[str, object], short: bool = False) -> dict[str, object]:
    """Dotted keys; `short` ones leave out "agent." and "env."."""
    flat: dict[str, object] = {}
    for key, value in config.items():
        prefix = "" if short and key in ("agent", "env") else f"{key}."
        if isinstance(value, dict):
            flat |= {f"{prefix}{name}": inner for name, inner in flattened(value).items()}
        else:
            flat[key] = value
    return flat


def given(config: Config, *keys: str) -> Config:
    """The keys that are set, as keyword arguments."""
    return {key: config[key] for key in keys or config if config[key] is not None}


def text(config: Config, key: str) -> str | None:
    return None if config[key] is None else str(config[key])


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN
