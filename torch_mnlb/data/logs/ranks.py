"""A column of ranks, as the successive choices of the Plackett-Luce model."""

import numpy as np
import pandas as pd

from torch_mnlb.data.tables import Codes, Flags, Table, Vector


def places(table: Table, name: str, rounds: Codes) -> Vector:
    """Each row's place in its round, from 1 on without gaps, and infinite if it was not ranked."""
    ranks = table.numbers([name], [name])[name]
    if (wrong := (ranks < 1) | (ranks % 1 > 0)).any():
        problem = (
            "ranks are whole numbers from 1, the best, on; leave an unranked item's cell empty"
        )
        table.fail(wrong.argmax(), name, problem)
    if (tied := pd.MultiIndex.from_arrays([rounds, ranks]).duplicated() & ~np.isnan(ranks)).any():
        problem = "two items of this round have this rank; leave an unranked item's cell empty"
        table.fail(tied.argmax(), name, problem)
    if np.isnan(ranks).all():
        raise ValueError(f"{table.name}: no item has a rank in {name!r}")
    return np.asarray(pd.Series(ranks).groupby(rounds).rank().fillna(np.inf), np.float64)


def stages(places: Vector, rounds: Codes, is_none: Flags) -> tuple[Codes, Codes]:
    """The rows of every choice, and their stage from 1 on. A ranked item is gone from later ones.

    A ranking ends with its row for "none", since the model's outside option cannot be gone.
    """
    last = np.zeros(rounds.max() + 1)
    np.maximum.at(last, rounds, np.nan_to_num(places, posinf=0))
    np.minimum.at(last, rounds[is_none], places[is_none])
    last = np.minimum(last, np.maximum(np.bincount(rounds) - 1, 1))  # The last item has no rival.
    times = np.minimum(places, last[rounds]).astype(int)
    rows = np.repeat(np.arange(len(places)), times)
    stage = np.arange(len(rows)) - np.repeat(times.cumsum() - times, times) + 1
    order = np.lexsort((stage, rounds[rows]))
    return rows[order], stage[order]
