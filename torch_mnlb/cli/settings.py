"""Composed configs as plain values."""

from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf

from torch_mnlb.cli.arguments import decoded


def resolved(config: DictConfig | ListConfig) -> dict[str, Any]:
    values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    assert isinstance(values, dict)
    return decoded(values)


def flattened(config: dict[str, Any], short: bool = False) -> dict[str, Any]:
    """Dotted keys; `short` ones leave out "agent." and "env."."""
    flat: dict[str, object] = {}
    for key, value in config.items():
        prefix = "" if short and key in ("agent", "env") else f"{key}."
        nested = isinstance(value, dict)
        flat |= {f"{prefix}{k}": v for k, v in flattened(value).items()} if nested else {key: value}
    return flat


def given(config: dict[str, Any], *keys: str) -> dict[str, Any]:
    """The keys that are set, as keyword arguments."""
    return {key: config[key] for key in keys or config if config[key] is not None}


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN
