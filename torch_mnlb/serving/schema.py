"""The store's tables. Any change needs a migration.

Rows carry their recommender's name, and times are seconds since 1970.
"""

from enum import StrEnum
from typing import TypeVar

import sqlalchemy as sql
from sqlalchemy import BigInteger, Boolean, Column, Double, Integer, LargeBinary, Table, Text

SCHEMA_VERSION = 2
DEFAULT_NAME = "default"
_Value = TypeVar("_Value")


class OfferState(StrEnum):
    """An offer is open, then closed while it waits for the learner, and then learned or failed.

    One that was cancelled is dropped once its user has been counted. The words have one length, so
    that SQLite can change one without writing the whole row again.
    """

    OPEN = "open"
    CLOSED = "shut"
    LEARNED = "done"
    FAILED = "fail"
    CANCELLED = "void"
    DROPPED = "drop"


def _required(name: str, kind: type[sql.types.TypeEngine[_Value]]) -> Column[_Value]:
    return Column(name, kind, nullable=False)


def _key(name: str, kind: type[sql.types.TypeEngine[_Value]]) -> Column[_Value]:
    return Column(name, kind, primary_key=True, autoincrement=False)


tables = sql.MetaData()

layout = Table("mnlb_store", tables, _key("schema_version", Integer))
recommenders = Table(
    "mnlb_recommenders",
    tables,
    _key("recommender", Text),
    _required("version", Integer),
    _required("wait", Double),
    _required("keep_days", Double),
    _required("configured", Text),  # The keys that `configure` has set, as JSON.
    Column("item_table", Text),  # The file of what `update_items` has set.
    _required("opened_with", Text),  # The arguments of the last opening, as JSON.
    _required("counters", Text),
    _required("last_pass", Double),
    _required("trusted_time", Double),
    sql.CheckConstraint("wait >= 0 AND keep_days > 0"),
)
versions = Table(
    "mnlb_versions",
    tables,
    _key("recommender", Text),
    _key("number", Integer),
    _required("made_at", Double),
    _required("reason", Text),
    _required("rounds", BigInteger),
    _required("weights", Text),
    _required("state", Text),
)
states = Table(
    "mnlb_states",
    tables,
    _key("recommender", Text),
    _key("id", Text),
    Column("whole", Text),  # The file of the agent.
    Column("parent", Text),
    Column("change", Text),  # The file of what has changed since the parent.
    _required("credit", BigInteger),  # The bytes of changes that may follow before a whole file.
    sql.CheckConstraint("whole IS NOT NULL OR (parent IS NOT NULL AND change IS NOT NULL)"),
)
# Agents, their changes and updates of the item table, each stored in pieces of 1 MiB.
files = Table(
    "mnlb_files",
    tables,
    _key("recommender", Text),
    _key("id", Text),
    Column("expires_at", Double),  # Empty while the file is in use.
)
pieces = Table(
    "mnlb_pieces",
    tables,
    _key("file", Text),
    _key("number", Integer),
    _required("content", LargeBinary),
)
# The cells of a candidate that seldom change, stored once under their digest.
item_rows = Table(
    "mnlb_item_rows",
    tables,
    _key("recommender", Text),
    _key("digest", BigInteger),
    _required("used_at", Double),
    _required("cells", Text),
    sql.Index("mnlb_item_rows_by_age", "recommender", "used_at"),
)
offers = Table(
    "mnlb_offers",
    tables,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    _required("recommender", Text),
    _required("secret", Text),  # With the id, it makes the ticket.
    _required("state", Text),
    _required("made_at", Double),
    _required("test", Integer),
    _required("control", Boolean),
    _required("version", Integer),
    Column("learned_in", Integer),
    Column("user_name", Text),
    Column("visitor", Text),
    Column("unit", Text),
    Column("problem", Text),
    Column("context", Text),  # Empty once its user is forgotten.
    _required("shown", Text),  # As JSON, like the context and the cells.
    _required("item_rows", LargeBinary),  # The digests of its candidates.
    _required("cells", Text),  # Of the columns that change with each request.
    sql.CheckConstraint(f"state IN {tuple(state.value for state in OfferState)}"),
    sql.Index("mnlb_offers_by_state", "recommender", "state", "made_at", "id"),
    sqlite_autoincrement=True,  # Otherwise SQLite gives the id of a pruned offer to a new one.
)
for _column in (offers.c.user_name, offers.c.visitor):
    _present = _column.is_not(None)
    sql.Index(
        f"mnlb_offers_by_{_column.name}", _column, sqlite_where=_present, postgresql_where=_present
    )
purchases = Table(
    "mnlb_purchases",
    tables,
    Column("offer", sql.ForeignKey(offers.c.id, ondelete="CASCADE"), primary_key=True),
    _key("slot", Integer),
    _required("recorded_at", Double),
    _required("late", Boolean),
    _required("quantity", Integer),
    _required("amount", Double),
    _required("refunded", Double),
    Column("booked_amount", Double),  # These two are what the totals hold of it.
    _required("booked_refund", Double),
    Column("to_book", Text),  # Its recommender, if it has changed since its offer was closed.
    Column("to_learn", Text),  # Its recommender, while it is late and not yet learned.
    sql.CheckConstraint("quantity > 0 AND slot >= 0"),
    sql.Index("mnlb_purchases_to_book", "to_book"),
    sql.Index("mnlb_purchases_to_learn", "to_learn"),
)
tests = Table(
    "mnlb_tests",
    tables,
    _key("recommender", Text),
    _key("number", Integer),
    _required("started_at", Double),
    _required("reason", Text),
    _required("share", Double),
    _required("salt", Text),
    Column("control", Text),  # What the control group gets. The first offer decides it.
    sql.CheckConstraint("share BETWEEN 0 AND 1"),
)
# The sums behind `compare`: for a user or visitor, by a hash of the name, and for a group.
unit_totals = Table(
    "mnlb_unit_totals",
    tables,
    _key("recommender", Text),
    _key("unit", Text),
    _key("test", Integer),
    _required("visits", Double),
    _required("revenue", Double),
    _required("purchases", Double),
    sqlite_with_rowid=False,
)
group_totals = Table(
    "mnlb_group_totals",
    tables,
    _key("recommender", Text),
    _key("test", Integer),
    _key("control", Boolean),
    _required("moments", Text),
)
# Names whose older versions are still to be rewritten. If `forget` was killed, the learner does
# that after an hour.
to_forget = Table("mnlb_to_forget", tables, _key("recommender", Text), _key("request", Text))
# The monitored figures at one time. At most 2,000 rows are kept.
history = Table(
    "mnlb_history",
    tables,
    _key("recommender", Text),
    _key("number", Integer),
    _required("figures", Text),
)
