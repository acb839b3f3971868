"""A small sample of a log's rounds, as hashes, by which an agent knows what it has learned."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_mnlb.agents import Agent
from torch_mnlb.data.columns import listed
from torch_mnlb.data.columns.shapes import ROW
from torch_mnlb.data.description import Description
from torch_mnlb.data.logs.choice_log import ChoiceLog, key_hashes
from torch_mnlb.data.tables import Array

_KEPT = 512
_SKETCHES_KEPT = 150
_RUN = 64  # So many purchases in a row do not recur by chance.
_TICKET = re.compile(r"(\d+)-[0-9a-f]{16}")


class Sketch:
    """Three views of a log, since its single rounds may be too alike to know it by.

    The smallest hashes of its rounds, and of its runs of purchases, are samples that every copy of
    the log shares. The sum over all rounds is the same in any order.
    """

    def __init__(self) -> None:
        self.rounds = self.runs = np.zeros(0, np.int64)
        self.whole = np.zeros(1, np.int64)

    def add(self, log: ChoiceLog) -> None:
        rows = _row_hashes(log)
        content, hashes = _round_hashes(log, rows)
        self.rounds = np.union1d(self.rounds, hashes)[:_KEPT]
        self.runs = np.union1d(self.runs, _run_hashes(log, content))[:_KEPT]
        self.whole += hashes.sum(keepdims=True)

    def after(self, earlier: Sequence[Sequence[int]]) -> list[Sequence[int]]:
        """For a `Description`: the sketches of its `earlier` logs, and these."""
        own = (part.tolist() for part in (self.rounds, self.runs, self.whole))
        return [*earlier, *own][-_SKETCHES_KEPT:]


def already_learned(log: ChoiceLog, agent: Agent) -> bool:
    """Whether the agent has, through a fit, folding or its store."""
    keys, known = listed(log.choices.layout.round), Description.of(agent)
    if last := known.last_offer_learned:
        tickets = map(_TICKET.fullmatch, log.choices.table.labels(keys[0])[1])
        if any(ticket and int(ticket[1]) <= last for ticket in tickets):
            return True
    content, hashes = _round_hashes(log, _row_hashes(log))
    # Each view, with the share of it that two different logs will not have in common by chance.
    views = [(hashes.sum(keepdims=True), 1.0), (_run_hashes(log, content), 0.02)]
    if (alike := 1 - len(np.unique(content)) / len(content)) < 0.1:
        views.append((hashes, 0.02 + 4 * alike * (ROW in keys)))
    elif ROW not in keys:  # Keys may start again each month, and most rounds buy nothing.
        views.append((hashes[np.bincount(log.rounds, log.counts) > 0], 0.98))
    return any(_shares(*view, sketch) for view in views for sketch in known.learned if sketch)


def _shares(hashes: Array, enough: float, sketch: Sequence[int]) -> bool:
    comparable = hashes if len(sketch) < _KEPT else hashes[hashes <= sketch[-1]]
    shared = np.isin(comparable, sketch).sum()
    is_too_few = 0.5 < enough < 1 and shared < 5
    return bool(shared and not is_too_few and shared >= enough * min(len(comparable), len(sketch)))


def _run_hashes(log: ChoiceLog, content: Array) -> Array:
    """Of each `_RUN` successive rounds with a purchase, and how far they lie apart."""
    places = np.flatnonzero(np.bincount(log.rounds, log.counts))
    hashes = content[places[1:]] + np.diff(places).astype(np.uint64)
    for step in 2 ** np.arange(_RUN.bit_length() - 1):
        hashes = pd.util.hash_array(hashes[:-step]) + hashes[step:]
    distinct, counts = np.unique(hashes, return_counts=True)
    return distinct[counts == 1].view(np.int64)  # One that recurs here may recur anywhere.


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
