"""Rows that belong together, as runs or as padded index matrices that waste little."""

from collections.abc import Iterator

import numpy as np

from torch_mnlb._arrays import Codes


class Groups:
    """The `rows` of each of `count` groups, from each of their group numbers."""

    def __init__(self, codes: Codes, count: int, rows: Codes | None = None) -> None:
        self.sizes = np.bincount(codes, minlength=count)
        self.starts = self.sizes.cumsum() - self.sizes
        order = codes.argsort(kind="stable")
        self.order = order if rows is None else rows[order]

    def padded(self, groups: Codes) -> Codes:
        """Row numbers `[groups, largest size]`, padded with -1."""
        place = np.arange(max(self.sizes[groups].max(), 1))
        inside = place < self.sizes[groups, None]
        rows = np.full(inside.shape, -1)
        rows[inside] = self.order[(self.starts[groups, None] + place)[inside]]
        return rows

    def by_size(self, most_rows: int) -> Iterator[Codes]:
        """Sets of groups within a quarter of one another in size, of about `most_rows` rows."""
        classes = (np.log1p(self.sizes) / 0.22).astype(int)
        for value in np.unique(classes):
            groups = np.flatnonzero(classes == value)
            step = most_rows // max(self.sizes[groups].max(), 1) + 1
            yield from np.split(groups, range(step, len(groups), step))

    def in_order(self, most_rows: int) -> Iterator[tuple[Codes, Codes]]:
        """Successive groups that are not empty, with their rows, about `most_rows` at a time."""
        groups = np.flatnonzero(self.sizes)
        for part in np.split(groups, np.flatnonzero(np.diff(self.starts[groups] // most_rows)) + 1):
            if len(part):
                stop = self.starts[part[-1]] + self.sizes[part[-1]]
                yield part, self.order[self.starts[part[0]] : stop]


def first_rows(codes: Codes) -> Codes:
    """Where each code first appears, for codes that are in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
