"""The answered offers that a learned encoder is refitted on."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_mnlb._state import GrowingStatistics
from torch_mnlb.offers.offer import BLANKS


class Memory(GrowingStatistics):
    """A ring of the latest `limit` rows of named tensors. It allocates as it fills."""

    seen: Tensor

    def __init__(self, limit: int, device: torch.device, may_grow: bool) -> None:
        super().__init__(device=device)
        self.limit, self.may_grow = limit, may_grow
        self._keep(seen=self._counter())

    def check(self, rows: dict[str, Tensor]) -> None:
        """Refuse rows that differ in kind from the stored ones."""
        stored, given = (
            {name: list(value.shape[1:]) for name, value in columns.items() if name not in BLANKS}
            for columns in (self._columns(), rows)
        )
        if stored and stored != given:
            raise ValueError(f"inputs must keep their names and shapes, {stored}, got {given}")

    def append(self, rows: dict[str, Tensor]) -> None:
        count = len(next(iter(rows.values())))
        stop = int(self.seen) + count
        places = torch.arange(stop - min(count, self.limit), stop, device=self.device) % self.limit
        columns = self._columns()
        for name in BLANKS.keys() & (columns.keys() - rows.keys()):
            rows = rows | {
                name: columns[name].new_full((count, *columns[name].shape[1:]), BLANKS[name])
            }
        for name, value in rows.items():
            column = columns.get(name, value[:0].to(self.device))
            if name not in columns or len(column) < min(stop, self.limit):
                shape = min(2 * stop, self.limit) - len(column), *value.shape[1:]
                extra = column.new_full(shape, BLANKS.get(name, 0))
                self._keep(**{f"rows:{name}": torch.cat([column, extra])})
                column = self.get_buffer(f"rows:{name}")
            column[places] = value[count - len(places) :].to(column)
        self.seen.fill_(stop)

    def revise(self, rows: dict[str, Tensor]) -> None:
        """For each purchase in `rows`, correct the latest equal round that had none."""
        stored, seen = self.rows(), int(self.seen)
        first = max(seen - self.limit, 0)
        for place in (rows["slot"] >= 0).nonzero().tolist() if stored else ():
            learner = slice(None), *place[1:]
            same = stored["slot"][learner] < 0
            for name in (stored.keys() & rows.keys()) - {"slot"}:
                theirs, own = stored[name][learner], rows[name][*place].to(stored[name])
                equal = (theirs == own) | ((theirs != theirs) & (own != own))
                same &= equal.reshape(len(same), -1).all(1)
            for number in same.nonzero().flatten()[-1:].tolist():
                slot = stored["slot"][number, *place[1:]] = rows["slot"][*place]
                self.get_buffer("rows:slot")[(first + number) % self.limit, *place[1:]] = slot

    def erase(self, users: Tensor) -> None:
        """Turn their rounds into empty offers, which teach nothing."""
        columns = self._columns()
        if "user" not in columns:
            return
        theirs = torch.isin(columns["user"], users[users != -1]).nonzero(as_tuple=True)
        for name, column in columns.items():
            column[theirs] = -1 if name == "slot" else BLANKS.get(name, 0)

    def rows(self) -> dict[str, Tensor]:
        """The stored rows, oldest first."""
        seen = int(self.seen)
        order = torch.arange(max(seen - self.limit, 0), seen, device=self.device) % self.limit
        return {name: column[order] for name, column in self._columns().items()}

    def _columns(self) -> dict[str, Tensor]:
        named = self.named_buffers()
        return {name.removeprefix("rows:"): value for name, value in named if name != "seen"}

    def _shapes_of(self, state: Mapping[str, Tensor]) -> Mapping[str, tuple[int, ...]] | None:
        columns = {name: value.shape for name, value in state.items() if name.startswith("rows:")}
        kinds = {name.split(":")[1] for name in columns}
        complete = kinds >= {"item", "shown", "slot"}
        room = min(shape[0] for shape in columns.values()) if complete else 0
        whole = 0 <= min(int(state["seen"]), self.limit) <= room
        return {**columns, "seen": ()} if whole else None
