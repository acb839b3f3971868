"""Warnings for keys that Hydra accepts, and that then do nothing."""

import difflib
from collections.abc import Sequence
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, open_dict

from torch_mnlb._host import warn
from torch_mnlb.cli.locations import config_dir


def typed_keys() -> list[str]:
    """The keys that the command line sets."""
    words = HydraConfig.get().overrides.task
    return [word.split("=")[0].lstrip("+") for word in words if word[0] != "~"]


def warn_unused(prefixes: Sequence[str], why: str) -> None:
    """Warn of each typed key that is one of `prefixes`, or lies under one."""
    for key in typed_keys():
        if any(f"{key}.".startswith((f"{prefix}.", f"{prefix}@")) for prefix in prefixes):
            warn(f"{key} is unused: {why}")


def drop_unknown(command: str, config: DictConfig) -> None:
    """Drop, with a warning, keys that `+key=` added and that nothing refers to."""
    primary = DictConfig(OmegaConf.load(config_dir() / f"{command}.yaml"))
    groups = {name for entry in primary.defaults if not isinstance(entry, str) for name in entry}
    files = ("file", "catalogue" if command == "recommend" else "log")
    data = {key for name in files for key in OmegaConf.load(config_dir() / f"data/{name}.yaml")}
    feedback = set(primary.get("feedback", ()))
    known = {"": {*primary, *groups, "output_dir"}, "data": data, "feedback": feedback}
    text = OmegaConf.to_yaml(config)
    for section, names in known.items():
        node = config.get(section) if section else config
        present = list(node) if isinstance(node, DictConfig) else []
        for key in (key for key in present if key not in names):
            dotted = f"{section}.{key!s}".lstrip(".")
            if f"${{{dotted}" not in text:
                close = difflib.get_close_matches(str(key), list(map(str, names)), 1)
                near = f"; did you mean {close[0]}?" if close else ""
                warn(f"{dotted} is unused: {command} has no such key{near}")
                with open_dict(node):
                    del node[key]


def refuse_shadowed_configs() -> None:
    """Hydra takes a built-in config over the user's own of the same name, and says nothing."""
    hydra, built_in = HydraConfig.get(), config_dir()
    sources = hydra.runtime.config_sources
    folders = [Path(source.path) for source in sources if source.provider == "command-line"]
    chosen = hydra.runtime.choices.items()
    used = [f"{group.partition('@')[0]}/{name}.yaml" for group, name in chosen]
    used.append(f"{hydra.job.config_name}.yaml")
    for name in used if folders else ():  # The list grows by the configs that these build on.
        found = [folder / name for folder in (built_in, *folders) if (folder / name).is_file()]
        if len({path.read_bytes() for path in found}) > 1 and found[0] == built_in / name:
            raise ValueError(f"{found[-1]} has the name of a built-in config; give it another")
        bases = OmegaConf.select(OmegaConf.load(found[0]), "defaults", default=[]) if found else []
        used += [f"{Path(name).parent / base}.yaml" for base in bases if isinstance(base, str)]
