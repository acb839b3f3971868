"""The candidates that an agent could have chosen from, in each round of a log."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torch_mnlb.data.columns import Records, listed
from torch_mnlb.data.columns.disagreements import disagreements
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.tables import Codes, Table, first_rows
from torch_mnlb.data.tables.cells import holds_lists

_MOST_CANDIDATES = 20_000_000


@dataclass(frozen=True)
class Requests:
    """The candidates of a log's rounds. Rounds with the same ones may share a request."""

    records: Records
    of_candidate: Codes
    of_round: Codes
    logged: Codes  # For each row of the log, its candidate.

    @classmethod
    def logged_in(cls, log: ChoiceLog) -> "Requests":
        return cls(log.records, log.rounds, np.arange(len(log)), np.arange(len(log.rounds)))

    @classmethod
    def of_all_items(cls, log: ChoiceLog, items: Table, notes: list[str]) -> "Requests":
        """Every item is a candidate, with the columns that the log has about the round.

        Where both have a column, the log's counts, since those are the prices that people saw.
        """
        choices, layout, table = log.choices, log.choices.layout, log.choices.table
        assert layout.item is not None
        both = table.join(items, layout.item)
        assert both.joined is not None
        logged = both.joined[1]
        for found in disagreements(both, layout, log.spec):
            items = items.assign({found.column: found.usual})
            notes.append(f"The log's {found.text} Both policies are valued at the log's.")
        read = [*log.spec.columns, *listed(layout.reward), *log.spec.keyed_columns(layout)]
        contexts = np.zeros(len(log), np.intp)
        for name in (name for name in read if name not in items):
            column = table.column(name)
            codes, distinct = pd.factorize(column.map(str) if holds_lists(column) else column)
            by_round = (codes == codes[choices.first_rows][log.rounds]).all()
            by_item = len(distinct) > 1 and (pd.Series(codes).groupby(logged).nunique() == 1).all()
            about_items = by_item and name != layout.user
            if not by_round or about_items or name in (layout.reward, layout.score, layout.group):
                raise ValueError(
                    f"{name!r} describes the item, but {items.name} lacks it, so it is unknown for "
                    "items that were not shown; add it there, or log the candidates with data.shown"
                )
            contexts = pd.factorize(contexts * len(distinct) + codes[choices.first_rows])[0]
        count = contexts.max() + 1
        if count * len(items) > _MOST_CANDIDATES:
            size = f"{count:,} requests times {len(items):,} items"
            raise ValueError(f"{size} is above {_MOST_CANDIDATES:,}; use data.where")
        request, item = np.divmod(np.arange(count * len(items)), len(items))
        rows = table.take(choices.first_rows[first_rows(contexts)][request])
        rows = rows.assign(dict.fromkeys(items.frame.columns))
        rows.joined = items, item
        offered = np.ones(len(rows), bool)
        if layout.available is not None and layout.available in items:
            offered = rows.flags(layout.available) | np.isin(item, logged)
        for name, wanted in (layout.where or {}).items():
            if name in items and name != layout.item:
                matching = items.where({name: wanted}, True).rows
                offered &= np.isin(items.rows[item], matching) | np.isin(item, logged)
        places = (offered.cumsum() - 1)[contexts[log.rounds] * len(items) + logged]
        records = Records(rows.take(offered), replace(layout, shown=None), log.spec)
        return cls(records, request[offered], contexts, places)
