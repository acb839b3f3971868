"""The terms of a utility, their places in the parameter vector θ, and an item's row of the design.

    utility = score + zᵀθ + the item's own effect + yᵀ(the user's tastes)

The row z has an entry for each entry of θ. A user's tastes cover the `personal` terms, and y is z
in those terms alone. Effects and tastes are kept in tables by id, and are not part of θ.

| term        | its entry of z                         | its entry of θ                           |
|-------------|----------------------------------------|------------------------------------------|
| features    | the item's d features                  | their weights                            |
| score       | an existing model's score, as a logit  | the score's weight, less 1               |
| score_level | the median score of the request        | its weight, less that of the score       |
| slots       | 1 for the slot that the item is in     | what each slot after the first adds      |
| similarity  | 0; the nested logit fills in its slope | how far look-alikes compete, from 0 to 1 |
| favourite   | the user's record with this item       | how far that record predicts             |
| level       | 1                                      | the utility where all else in z is zero  |
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._arrays import Flags

# The features come first, so that an agent's `weight` is the start of θ. Stored agents have their
# terms in this order, so a change needs a migration.
ORDER = ("features", "score", "score_level", "slots", "similarity", "favourite", "level")
_VECTORS = ("features", "slots", "favourite")


class Terms:
    """The layout of θ, from each term's number of entries. `"level" in terms` asks for a term.

    Each term is an attribute that indexes θ's last dimension. A vector has a slice, which may be
    empty. A single number has an integer, or no attribute if the model lacks it.
    """

    features: slice
    score: int
    score_level: int
    slots: slice
    similarity: int
    favourite: slice
    level: int

    def __init__(self, **widths: int) -> None:
        self.widths = {name: int(widths.get(name, 0)) for name in ORDER}
        self.spans, self.size = dict[str, slice](), 0
        for name, width in self.widths.items():
            self.spans[name] = slice(self.size, self.size + width)
            if name in _VECTORS or width:
                setattr(self, name, self.spans[name] if name in _VECTORS else self.size)
            self.size += width

    @classmethod
    def of(
        cls, features: int, score: bool = True, slots: int = 0, similarity: bool = True
    ) -> "Terms":
        """A model with a level, as a log is fitted. The first of its `slots` adds nothing."""
        later = max(slots - 1, 0)
        scored = {"score": score, "score_level": score}
        return cls(features=features, slots=later, similarity=similarity, level=1, **scored)

    def __contains__(self, name: str) -> bool:
        return self.widths[name] > 0

    def changed(self, **widths: int) -> "Terms":
        return Terms(**self.widths | widths)

    @cached_property
    def measured(self) -> "Terms":
        """The terms whose values come in the caller's units, and may be unknown or wild."""
        return Terms(features=self.widths["features"], score=1)

    @cached_property
    def personal(self) -> "Terms":
        """The terms in which users' tastes differ."""
        return Terms(features=self.widths["features"], level=1)

    @cached_property
    def explored(self) -> "Terms":
        """The terms that are drawn at random. Ordinary offers teach enough about the others."""
        return self.changed(score_level=0, similarity=0, favourite=0)

    def design(
        self, features: Tensor, score: Tensor | float = 0.0, slot: Tensor | None = None
    ) -> Tensor:
        """Rows z `[..., size]`, for features `[..., d]`, a score `[...]` and a slot from 0 on."""
        if self.size == self.widths["features"]:
            return features
        later = torch.arange(1, self.widths["slots"] + 1, device=features.device)
        in_slot = 0.0 if slot is None else slot.unsqueeze(-1) == later
        return self.vector(features, features=features, score=score, slots=in_slot, level=1)

    def vector(self, like: Tensor, /, **values: Tensor | float) -> Tensor:
        """`[..., size]` with the leading shape of `like`: these terms' values, and else zeros."""
        vector = like.new_zeros(*like.shape[:-1], self.size)
        for name, value in values.items():
            if name in self:
                vector[..., getattr(self, name)] = value
        return vector

    def convert(self, values: Tensor, source: "Terms") -> Tensor:
        """`values` `[..., source.size]` in this layout, with zeros for what `source` lacks."""
        converted = values.new_zeros(*values.shape[:-1], self.size)
        for own, theirs in self._shared_spans(source):
            converted[..., own] = values[..., theirs]
        return converted

    def places_of(self, other: "Terms") -> list[int]:
        """Where the entries that both layouts have lie in this one."""
        return [n for own, _ in self._shared_spans(other) for n in range(own.start, own.stop)]

    def mask(self, *names: str) -> Flags:
        """Which entries belong to these terms."""
        return np.repeat([name in names for name in self.widths], list(self.widths.values()))

    def labels(self, **labels: list[str]) -> list[str]:
        """A label for each entry, from those of each term."""
        return [label for name in self.spans if name in self for label in labels[name]]

    def _shared_spans(self, other: "Terms") -> list[tuple[slice, slice]]:
        starts = [(self.spans[name].start, other.spans[name].start) for name in self.spans]
        widths = map(min, self.widths.values(), other.widths.values())
        pairs = zip(starts, widths, strict=True)
        return [(slice(a, a + width), slice(b, b + width)) for (a, b), width in pairs if width]
