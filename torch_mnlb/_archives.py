"""What the file of a saved agent holds."""

from typing import NotRequired, TypedDict

from torch import Tensor

from torch_mnlb._files import Section

# A module of the user's own has no arguments, since only they can build it.
EncoderRecipe = TypedDict("EncoderRecipe", {"class": str, "arguments": Section | None})

Recipe = TypedDict(
    "Recipe",
    {
        "class": str,
        "arguments": Section,
        "proposer": NotRequired["Recipe"],
        "encoder": NotRequired[EncoderRecipe],
        "head": NotRequired["Recipe"],
    },
)


class Archive(TypedDict):
    agent: Recipe
    metadata: Section
    state: dict[str, Tensor]
    format_version: NotRequired[int]  # It is added as the file is written.
