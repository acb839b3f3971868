"""A small sample of a log's rounds, as hashes, by which an agent knows what it has learned."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_mnlb.data.columns import listed
from torch_mnlb.data.columns.shapes import ROW
from torch_mnlb.data.logs.choice_log import ChoiceLog, key_hashes
from torch_mnlb.kernels.groups import Array

_KEPT = 512
_LOGS_KEPT = 50


class Sketch:
    """The rounds' smallest hashes: a random sample that every copy of the log shares."""

    def __init__(self) -> None:
        self.smallest = np.zeros(0, np.int64)

    def add(self, log: ChoiceLog) -> None:
        rows = _row_hashes(log)
        _warn_of_repeats(log, rows)
        self.smallest = np.union1d(self.smallest, _round_hashes(log, rows)[1])[:_KEPT]

    def after(self, earlier: Sequence[Sequence[int]]) -> list[Sequence[int]]:
        """For an agent's metadata: the sketches of its `earlier` logs, and this one."""
        return [*earlier, self.smallest.tolist()][-_LOGS_KEPT:]


def already_learned(log: ChoiceLog, sketches: Sequence[Sequence[int]]) -> bool:
    content, hashes = _round_hashes(log, _row_hashes(log))
    # Where rounds have little variety, two different logs share many of them by chance.
    enough = 0.02 if len(np.unique(content)) > 0.9 * len(content) else 0.98
    for sketch in filter(None, sketches):
        comparable = hashes if len(sketch) < _KEPT else hashes[hashes <= sketch[-1]]
        shared = np.isin(comparable, sketch).sum()
        if shared and shared >= enough * min(len(comparable), len(sketch)):
            return True
    return False


def _row_hashes(log: ChoiceLog) -> Array:
    candidates = log.records
    mixed = np.pi * log.counts + (0 if candidates.ids is None else candidates.ids % 65521 / 65521)
    for place, values in enumerate(candidates.encoded.values.values()):
        mixed += np.sin(place + 1) * (values if values.ndim == 1 else values[:, 0])
    # Single precision, so that a log is the same in CSV and in Parquet.
    return pd.util.hash_array(mixed.astype(np.float32)) * log.shown


def _round_hashes(log: ChoiceLog, rows: Array) -> tuple[Array, Array]:
    """Of what each round showed and chose, and of that with the round's key."""
    choices, content = log.choices, np.zeros(len(log), np.uint64)
    np.add.at(content, log.rounds, rows)
    keys = [name for name in listed(choices.layout.round) if name != ROW]
    named = key_hashes(choices.table, keys, choices.first_rows)
    return content, pd.util.hash_array(content + named).view(np.int64)


def _warn_of_repeats(log: ChoiceLog, rows: Array) -> None:
    if ROW in listed(log.choices.layout.round):
        return
    # The choices are among the hashed values, so that only rows alike in all of them are compared.
    within_rounds = pd.Series(rows + log.rounds.astype(np.uint64))
    suspects = within_rounds.duplicated(keep=False).to_numpy() & log.shown
    if suspects.any():
        alike = log.choices.table.take(suspects)
        repeats = alike.frame.astype(str).duplicated().to_numpy()
        if repeats.any():
            warnings.warn(
                f"{log.name}: {repeats.sum()} rows are duplicates of others in their round, the "
                f"first at row {alike.rows[repeats][0]}. Each counts; if they were exported "
                "twice, drop them",
                stacklevel=2,
            )
