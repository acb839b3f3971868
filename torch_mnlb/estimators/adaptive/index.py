"""A hash table in an array, so that a kernel can look ids up too."""

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb._constants import SCATTER


class Index:
    """Numbers its keys from 1. `places` holds a key and its number, and is at most half full."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.places, self.count = np.zeros((32, 2), np.int64), 0

    def find(self, keys: Array) -> Array:
        """The number of each key, or 0."""
        return self.places[self._place_of(keys.ravel()), 1].reshape(keys.shape)

    def add(self, keys: Array) -> None:
        """For distinct keys that are new."""
        self.count += len(keys)
        self._put(np.column_stack([keys, np.arange(1 - len(keys), 1) + self.count]))

    def renumber(self, before: Array, after: Array) -> None:
        """Go from one list of all keys to another, in a time that follows their differences."""
        both = min(len(before), len(after))
        moved = np.flatnonzero(before[:both] != after[:both])
        self._remove(np.concatenate([before[moved], before[both:]]))
        self.count, places = len(after), np.concatenate([moved, np.arange(both, len(after))])
        self._put(np.column_stack([after[places], places + 1]))

    def _remove(self, keys: Array) -> None:
        """A search ends at a free place, so the keys that follow a removed one are put in again."""
        last, removed = len(self.places) - 1, self._place_of(keys)
        runs = [removed]
        while len(runs[-1]):
            following = (runs[-1] + 1) & last
            runs.append(following[self.places[following, 1] > 0])
        others = self.places[np.setdiff1d(emptied := np.concatenate(runs), removed)]
        self.places[emptied] = 0
        self._put(others)

    def _put(self, entries: Array) -> None:
        if 2 * self.count > len(self.places):
            entries = np.concatenate([self.places[self.places[:, 1] > 0], entries])
            self.places = np.zeros((2 << self.count.bit_length(), 2), np.int64)
        while len(entries):  # Of the keys that want the same place, one gets it in each pass.
            place = self._place_of(entries[:, 0])
            self.places[place] = entries
            entries = entries[self.places[place, 1] != entries[:, 1]]

    def _place_of(self, keys: Array) -> Array:
        """Where each key is, or else the first free place after its own."""
        last = len(self.places) - 1
        hashes = keys.astype(np.uint64) * np.uint64(SCATTER) >> np.uint64(32)
        place = hashes.astype(np.int64) & last
        moving = np.arange(len(keys))
        while len(moving):
            key, number = self.places[place[moving]].T
            moving = moving[(number > 0) & (key != keys[moving])]
            place[moving] = (place[moving] + 1) & last
        return place
