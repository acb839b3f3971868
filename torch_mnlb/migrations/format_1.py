"""From format 1 to 2, which changed the defaults of refits and of `fit`."""

from typing import cast

import torch
from torch import Tensor

from torch_mnlb._archives import Recipe
from torch_mnlb._files import Section, section


def recipe(stored: Recipe) -> None:
    if "head" in stored:
        arguments = stored["arguments"]
        arguments["trainer"] = {"max_steps": 200} | cast(Section, arguments["trainer"])


def state(entries: dict[str, Tensor], prefix: str) -> None:
    if (
        rollbacks := entries.get(f"{prefix}rollbacks")
    ) is not None and f"{prefix}anchor" in entries:
        entries.setdefault(f"{prefix}swaps", torch.zeros_like(rollbacks))


def config(now: Section, then: Section) -> None:
    agent, before = section(now, "agent"), section(then, "agent")
    if "penalty" in before and "background" not in before and "trainer" in agent:
        trainers = section(agent, "trainer"), section(before, "trainer")
        for new, old, key in ((agent, before, "penalty"), (*trainers, "max_steps")):
            new[key] = old.get(key) if new.get(key) is None else new[key]
    keys, stored = (section(part, "env").get("data") for part in (now, then))
    if not (isinstance(keys, dict) and isinstance(stored, dict)):
        return  # A user's own environment may mean anything by `data`.
    if stored and "intercept" not in stored and keys.get("outside_option") == "auto":
        keys |= {"outside_option": stored["outside_option"], "intercept": False}
