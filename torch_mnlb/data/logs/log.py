"""A long-format choice log: one row for each item shown."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torch_mnlb.agents import Offer
from torch_mnlb.data.logs.grouping import Groups
from torch_mnlb.data.logs.schema import Schema, factors_of
from torch_mnlb.data.tables.reading import Dialect, Source, read_table
from torch_mnlb.functional.likelihood import Columns

_ROWS_AT_ONCE = 2**16


def listed(names: str | Sequence[Any] | None) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in names] if isinstance(names, list | tuple) else [str(names)]


@dataclass(frozen=True)
class Layout:
    """Which column means what. See `fit`."""

    round: str | Sequence[str] | None = None
    choice: str | None = None
    features: Sequence[str] | None = None
    categorical: Sequence[str] | None = None
    reference: Mapping[str, Any] | None = None
    available: str | None = None
    where: Mapping[str, Any] | None = None
    outside_option: bool = True
    reward: str | None = None


class ChoiceLog:
    """`matrix` `[d, rows + 1]` holds the features, and `chosen` each round's row, or -1."""

    def __init__(
        self,
        source: Source,
        layout: Layout,
        schema: Schema | None = None,
        **dialect: Unpack[Dialect],
    ) -> None:
        keys, terms = listed(layout.round), listed(layout.features)
        for name, value in (
            ("round", keys),
            ("choice", layout.choice),
            ("features", terms or schema),
        ):
            if not value:
                raise ValueError(f"data.{name} must be set to the log's {name} column(s)")
        if not isinstance(layout.outside_option, bool):
            raise TypeError(
                f"data.outside_option must be true or false, got {layout.outside_option!r}"
            )
        choice, self.outside_option = str(layout.choice), layout.outside_option
        categorical = listed(layout.categorical) if schema is None else list(schema.levels)
        columns = (
            [n for term in terms for n in factors_of(term)] if schema is None else schema.columns
        )
        textual = [*keys, *categorical]
        wanted = [*textual, choice, *columns, *listed(layout.available)]
        table = read_table(source, wanted, textual, **dialect).where(layout.where)
        picked = table.flags(choice)
        if layout.available is not None:
            available = table.flags(layout.available)
            if (picked & ~available).any():
                table.fail((picked & ~available).argmax(), choice, "the chosen item is unavailable")
            if not available.any():
                raise ValueError(f"{table.name}: no row is available")
            table, picked = table.keep(available), picked[available]
        rounds, rows = table.groups(keys), picked.nonzero()[0]
        chosen = np.full(rounds.max() + 1, -1)
        chosen[rounds[rows[::-1]]] = rows[::-1]
        for row in rows[chosen[rounds[rows]] != rows][:1]:
            first = table.row(chosen[rounds[row]])
            table.fail(
                row,
                choice,
                f"a second choice in the round of row {first}; is {keys} its whole key?",
            )
        if not self.outside_option and (chosen < 0).any():
            problem = "nothing is chosen in this round, but data.outside_option is false"
            table.fail((chosen[rounds] < 0).argmax(), choice, problem)
        self.name, self.chosen = table.name, torch.from_numpy(chosen)
        self.groups = Groups(torch.tensor(rounds), len(chosen))
        self.schema = schema or Schema.infer(
            table,
            terms,
            categorical,
            layout.reference or {},
            None if self.outside_option else rounds,
        )
        self.matrix, self.rewards = self.schema.encode(table, layout.reward)

    def __len__(self) -> int:
        return len(self.chosen)

    def columns(self) -> list[Columns]:
        """All rounds, in blocks of similar size, so that one huge round pads no others."""
        blocks = []
        for rounds in self.groups.by_size(_ROWS_AT_ONCE):
            rows, chosen = self.groups.rows(rounds).T, self.chosen[rounds]
            is_open = rows >= 0
            rows = torch.where(is_open, rows, chosen)
            if self.outside_option:
                rows = torch.nn.functional.pad(rows, (0, 0, 0, 1), value=-1)
                is_open = torch.nn.functional.pad(is_open, (0, 0, 0, 1), value=True)
            differences = self.matrix[:, rows].sub_(self.matrix[:, None, chosen])
            blocks.append(Columns(differences.transpose(0, 1), is_open.double().log()))
        return blocks

    def answers(
        self, batch_shape: tuple[int, ...], ordered: bool
    ) -> Iterator[tuple[Offer, Tensor]]:
        """All rounds, in their order or else by size, repeated for each learner."""
        size = _ROWS_AT_ONCE // int(self.groups.sizes.max()) + 1
        in_order = torch.arange(len(self)).split(size)
        for rounds in in_order if ordered else self.groups.by_size(_ROWS_AT_ONCE):
            rows, choice = (
                part.expand(*batch_shape, *part.shape).movedim(len(batch_shape), 0)
                for part in (self.groups.rows(rounds), self.chosen[rounds])
            )
            yield Offer(rows, self.matrix.T[rows]), choice
