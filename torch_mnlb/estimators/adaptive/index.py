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
        entries = np.column_stack([keys, np.arange(1, len(keys) + 1) + self.count])
        self.count += len(keys)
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
