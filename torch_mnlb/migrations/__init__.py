"""All that opens what earlier releases stored. `format_N` leads from format N to the next.

A `state_dict` and a run's config carry no version, so those migrations go by what they find.
"""

from torch import Tensor

from torch_mnlb._archives import Recipe
from torch_mnlb._files import Section
from torch_mnlb.migrations import format_1, format_2, format_3


def upgrade_recipe(stored: Recipe, version: int) -> None:
    """Add to an agent's arguments what its format left to defaults that have changed since."""
    if version < 2:
        format_1.recipe(stored)
    if version < 4:
        format_3.recipe(stored)


def upgrade_state(entries: dict[str, Tensor], prefix: str) -> None:
    """Rewrite in place the entries of the agent under `prefix`."""
    for step in format_1, format_2, format_3:
        step.state(entries, prefix)


def upgrade_config(now: Section, then: Section) -> None:
    """Give a resumed run the defaults that it was started with, which `then` holds."""
    for step in format_1, format_2, format_3:
        step.config(now, then)
