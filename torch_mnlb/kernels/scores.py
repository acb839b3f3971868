"""`ScoreReader` and `_linalg.deciles`."""

import math

import numpy as np

from torch_mnlb import _constants as constants
from torch_mnlb._arrays import Array
from torch_mnlb.kernels.groups import ReaderState
from torch_mnlb.kernels.jit import kernel


@kernel
def select_nth(values: Array, start: int, stop: int, place: int) -> float:
    """Reorder `values[start:stop]` so that `place` holds what a sort would put there."""
    while stop - start > 1:
        pivot, below = values[(start + stop) // 2], start
        # This has no branch to mispredict, and unsigned indices need no test for wrapping around.
        for source in range(np.uint64(start), np.uint64(stop)):
            x, target = values[source], np.uint64(below)
            values[source], values[target] = values[target], x
            below += x < pivot
        if place < below:
            stop = below
        elif below > start:
            start = below
        else:  # The pivot is the least value, so its copies are set aside.
            for i in range(below, stop):
                x = values[i]
                values[i], values[start] = values[start], x
                start += x == pivot
            if place < start:
                break
    return values[place]


@kernel
def find_deciles(scores: Array, shown: Array, deciles: Array) -> None:
    known, count = np.empty(len(scores)), 0
    for i in range(len(scores)):
        known[count] = scores[i]
        count += shown[i] & (scores[i] == scores[i])
    deciles.fill(constants.NO_LIMIT)
    if count:
        middle, tenth = (count - 1) // 2, (count - 1) // 10
        first = min(count, 0)  # For a literal, Numba would compile the function again.
        deciles[1] = select_nth(known, first, count, middle)
        deciles[0] = select_nth(known, first, middle + 1, tenth)
        deciles[2] = select_nth(known, middle, count, count - 1 - tenth)


@kernel
def are_plainly_logits(deciles: Array) -> bool:
    """Whether `reading_of` would leave the scores of this request as they are."""
    low, middle, high = deciles[0], deciles[1], deciles[2]
    is_within = high - low < constants.WIDEST_LOGITS and abs(middle) <= constants.LARGEST_LOGIT
    return is_within and low < 0 and (low < -1 or high > 1)


@kernel
def _link(reading: Array, score: float) -> float:
    form, floor = reading[0], reading[3]
    if form not in (constants.PROBABILITIES, constants.SKEWED) or score != score:
        return score
    rest = max(1 - score, constants.NEAREST_TO_ONE) if form == constants.PROBABILITIES else 1.0
    return math.log(max(score, floor) / rest)


@kernel
def as_logit(reading: Array, score: float) -> float:
    gain, origin = reading[1], reading[2]
    return gain * (_link(reading, score) - origin)


@kernel
def level_of(reading: Array, median: float) -> float:
    gain, middle = reading[1], reading[4]
    is_known = max(median, middle) <= constants.MAX_MAGNITUDE
    return gain * (_link(reading, median) - middle) if is_known else 0.0


@kernel
def note_deciles(reader: ReaderState, deciles: Array) -> bool:
    """As `ScoreReader.note`, for `[offers, 3]`."""
    due = False
    for offer in range(len(deciles)):
        run = offer % len(reader.counts)
        for j in range(3):
            reader.recent[run, reader.counts[run, 0] % reader.recent.shape[1], j] = deciles[
                offer, j
            ]
        reader.counts[run, 0] += 1
        due |= reader.counts[run, 0] >= reader.counts[run, 1]
    return due
