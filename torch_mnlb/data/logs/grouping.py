"""Rows that belong together, as padded index matrices that waste little."""

from collections.abc import Iterator

import torch
from torch import Tensor


class Groups:
    """The rows of each of `count` groups, from each row's group number."""

    def __init__(self, codes: Tensor, count: int) -> None:
        self.sizes = torch.bincount(codes, minlength=count)
        self.starts = self.sizes.cumsum(0) - self.sizes
        self.order = torch.cat([codes.argsort(stable=True), torch.tensor([-1])])

    def rows(self, groups: Tensor) -> Tensor:
        """Row numbers `[groups, largest size]`, padded with -1."""
        place = torch.arange(max(int(self.sizes[groups].max()), 1))
        inside = place < self.sizes[groups, None]
        return self.order[torch.where(inside, self.starts[groups, None] + place, -1)]

    def by_size(self, most_rows: int) -> Iterator[Tensor]:
        """Sets of groups within a quarter of one another in size, of about `most_rows` rows."""
        classes = (self.sizes.double().log1p() / 0.22).long()
        for value in classes.unique():
            groups = (classes == value).nonzero().squeeze(-1)
            yield from groups.split(most_rows // max(int(self.sizes[groups].max()), 1) + 1)
