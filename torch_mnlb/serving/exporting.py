"""The ledger as a log for `evaluate` and `fit`, read a few offers at a time."""

import datetime
import hashlib
from collections import defaultdict
from collections.abc import Iterator
from numbers import Real

import pandas as pd
import pyarrow
import pyarrow.parquet
import sqlalchemy as sql

from torch_mnlb._host import warn
from torch_mnlb._staging import PathLike, atomic
from torch_mnlb.data.columns import listed
from torch_mnlb.data.tables.cells import normalised, text_of
from torch_mnlb.data.tables.small import Columns
from torch_mnlb.serving.cells import from_json, stacked
from torch_mnlb.serving.keys import log_columns
from torch_mnlb.serving.model import Model
from torch_mnlb.serving.packing import NAMES, Unpacker, digests_in
from torch_mnlb.serving.people import Person
from torch_mnlb.serving.schema import OfferState, offers, purchases
from torch_mnlb.serving.store import Store
from torch_mnlb.serving.visits import shown_in

Time = float | str | datetime.date | None
_OFFERS_AT_ONCE, _BYTES_AT_ONCE, _BYTES_A_GROUP = 100, 2**21, 2**24
_COUNTED = offers.c.state.in_([OfferState.CLOSED.value, OfferState.LEARNED.value])
_TEXT, _WHOLE, _REAL, _FLAG = pyarrow.string(), pyarrow.int64(), pyarrow.float64(), pyarrow.bool_()
_OWN_TYPES = {
    "ticket": _TEXT,
    "time": pyarrow.timestamp("us", "UTC"),
    "control": _FLAG,
    "version": _WHOLE,
    "shown": _FLAG,
    "slot": _REAL,
    "propensity": _REAL,
    "bought": _WHOLE,
    "late": _FLAG,
    "answered": _FLAG,
    "test": _WHOLE,
    "visitor": _TEXT,
    "amount": _REAL,
    "refunded": _REAL,
}
# The narrowest type that holds a column's kinds of cell. Any other mix is text.
_TYPES = (
    ({bool}, _FLAG),
    ({bool, int}, _WHOLE),
    ({bool, int, float}, _REAL),
    ({list}, pyarrow.list_(_REAL)),
)


class Export:
    """The closed offers that were made from `start` up to `end`, with a row for each candidate.

    They are read twice, since the columns and their types must be known before any is written.
    """

    def __init__(self, store: Store, model: Model, start: Time, end: Time, now: float) -> None:
        self.store, self.model, self._unpacker = store, model, Unpacker()
        self.names = names = log_columns(model.layout, model.spec)
        self.user, self.item = str(model.layout.user), model.layout.item or "item"
        own = {names[name]: kind for name, kind in _OWN_TYPES.items()}
        self.own = {names["ticket"]: _TEXT, self.user: _TEXT, self.item: _TEXT} | own
        if model.agent.outside_option:
            del self.own[names["answered"]]
        with store.reading() as connection:
            is_due = offers.c.made_at <= now - store.settings(connection).wait
            self.wanted = _COUNTED | ((offers.c.state == OfferState.OPEN.value) & is_due)
            self.wanted &= offers.c.recommender == store.name
            for time, within in ((start, offers.c.made_at.__ge__), (end, offers.c.made_at.__lt__)):
                self.wanted &= sql.true() if time is None else within(_seconds(time))
            ends = sql.select(sql.func.min(offers.c.id), sql.func.max(offers.c.id))
            self.first, self.last = connection.execute(ends.where(self.wanted)).one()
        self.titles: dict[str, str] = {}
        self.schema = self._schema()

    def frame(self) -> pd.DataFrame:
        return pyarrow.Table.from_batches(self._batches(), self.schema).to_pandas()

    def write(self, path: PathLike) -> None:
        with (
            atomic(path) as temporary,
            pyarrow.parquet.ParquetWriter(temporary, self.schema) as file,
        ):
            held: list[pyarrow.RecordBatch] = []
            for batch in self._batches():
                held.append(batch)
                if sum(batch.nbytes for batch in held) >= _BYTES_A_GROUP:
                    file.write_table(pyarrow.Table.from_batches(held))
                    held = []
            file.write_table(pyarrow.Table.from_batches(held, self.schema))

    def _schema(self) -> pyarrow.Schema:
        layout, spec = self.model.layout, self.model.spec
        read = [*spec.columns, *listed(layout.reward), *spec.keyed_columns(layout)]
        kinds: dict[str, set[type]] = {normalised(name): set() for name in read}
        self.titles |= {normalised(name): name for name in read}
        for _, theirs in self._parts():
            for name, cells in theirs.items():
                kinds.setdefault(name, set()).update(_kinds(cells))
        labels = set(map(normalised, [*spec.labels, *listed(layout.group)]))
        types = dict(self.own)
        for name in (name for name in kinds if name not in map(normalised, self.own)):
            fitting = (kind for allowed, kind in _TYPES if kinds[name] <= allowed)
            types[self.titles[name]] = _TEXT if name in labels else next(fitting, _TEXT)
        return pyarrow.schema(types)

    def _batches(self) -> Iterator[pyarrow.RecordBatch]:
        for own, theirs in self._parts():
            blank: list[object] = [None] * len(own[self.item])
            columns = [
                _array(own.get(field.name) or theirs.get(normalised(field.name), blank), field.type)
                for field in self.schema
            ]
            yield pyarrow.record_batch(columns, self.schema)

    def _parts(self) -> Iterator[tuple[Columns, Columns]]:
        """The log's own columns, and the callers'."""
        for batch in self._offers():
            own, theirs = {name: list[object]() for name in self.own}, []
            for row, bought in batch:
                try:
                    cells, part = self._rows_of(row, bought)
                except (ValueError, TypeError, LookupError, AttributeError) as error:
                    warn(f"offer {row['id']} is damaged, and left out: {error}")
                    continue
                theirs.append(part)
                for name, column in own.items():
                    column += cells[name]
            if own[self.item]:
                yield own, stacked(theirs)

    def _offers(self) -> Iterator[list[tuple[sql.RowMapping, list[sql.RowMapping]]]]:
        """Each with its purchases, so many at a time as fit into little memory."""
        after, step = (self.first or 0) - 1, 1
        while self.last is not None and after < self.last:
            # By id alone, so that no plan can sort the whole range for each part.
            ids, after = (after + 1, min(after + step, self.last)), after + step
            query = sql.select(offers, self.wanted.label("wanted")).where(offers.c.id.between(*ids))
            with self.store.reading() as connection:
                found = connection.execute(query.order_by(offers.c.id)).mappings()
                rows, bought = [row for row in found if row["wanted"]], defaultdict(list)
                theirs = purchases.select().where(purchases.c.offer.between(*ids))
                for purchase in connection.execute(theirs).mappings():
                    bought[purchase["offer"]].append(purchase)
                digests = [digest for row in rows for digest in digests_in(row["item_rows"])]
                self._unpacker.fetch(connection, self.store, digests)
            yield [(row, bought[row["id"]]) for row in rows]
            size = self._unpacker.bytes_of(digests) + sum(len(row["cells"]) for row in rows)
            step = max(min(step * _BYTES_AT_ONCE // (size + 1), 2 * step, _OFFERS_AT_ONCE), 1)

    def _rows_of(
        self, offer: sql.RowMapping, bought: list[sql.RowMapping]
    ) -> tuple[Columns, tuple[Columns, dict[str, object], int]]:
        records = self._unpacker.columns(digests_in(offer["item_rows"]), offer["cells"])
        names, shown, context = (
            records.pop(NAMES),
            shown_in(offer["shown"]),
            from_json(offer["context"] or "{}"),
        )
        if any(len(cells) != len(names) for cells in records.values()):
            raise ValueError("its columns differ in length")
        for name in (*records, *context):
            self.titles.setdefault(normalised(name), name)
        # It tells the offer from any other store's, and nothing can be booked with it.
        ticket = f"{offer['id']}-{hashlib.sha256(offer['secret'].encode()).hexdigest()[:16]}"
        alike = {"ticket": ticket, "time": round(offer["made_at"] * 1e6), "answered": bool(bought)}
        alike |= {name: offer[name] for name in ("control", "version", "test", "visitor")}
        alike |= {"shown": False, "slot": None, "propensity": None}
        alike |= {"bought": 0, "late": False, "amount": 0.0, "refunded": 0.0}
        cells, slots = (
            {name: [value] * len(names) for name, value in alike.items()},
            self.model.spec.slots,
        )
        for slot, place in enumerate(shown["places"]):
            cells["shown"][place], cells["propensity"][place] = True, shown["propensities"][slot]
            cells["slot"][place] = slots[slot] if slot < len(slots) else slot + 1
        for purchase in bought:
            place = shown["places"][purchase["slot"]]
            cells["bought"][place] = purchase["quantity"]
            for name in ("late", "amount", "refunded"):
                cells[name][place] = purchase[name]
        own = {self.names[name]: column for name, column in cells.items()}
        user = Person(offer["user_name"], offer["visitor"]).name
        return own | {self.user: [user] * len(names), self.item: names}, (
            records,
            context,
            len(names),
        )


def _seconds(time: float | str | datetime.date) -> float:
    """A time with no zone is in UTC."""
    return float(time) if isinstance(time, Real) else pd.Timestamp(time).timestamp()


def _kinds(cells: list[object]) -> set[type]:
    kinds = set(map(type, cells)) - {type(None)}
    if float in kinds and len(kinds) > 1:  # A NaN among others is an empty cell.
        kinds = {type(cell) for cell in cells if cell is not None and cell == cell}
    if int in kinds and any(isinstance(cell, int) and abs(cell) >= 2**53 for cell in cells):
        return {str}
    lists = (cell for cell in cells if isinstance(cell, list)) if list in kinds else ()
    is_exact = all(
        type(x) is float or (type(x) is int and abs(x) < 2**53) for c in lists for x in c
    )
    return kinds if is_exact else {str}


def _array(cells: list[object], kind: pyarrow.DataType) -> pyarrow.Array:
    try:
        return pyarrow.array(cells, kind, from_pandas=True)
    # Mixed cells are converted one at a time.
    except (pyarrow.ArrowException, OverflowError, UnicodeError):
        return pyarrow.array([_as(cell, kind) for cell in cells], kind, from_pandas=True)


def _as(cell: object, kind: pyarrow.DataType) -> object:
    if kind == _TEXT:
        return text_of(cell).encode(errors="backslashreplace").decode() or None
    return int(cell) if isinstance(cell, bool) and kind != _FLAG else cell
