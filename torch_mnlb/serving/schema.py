"""The store's tables. docs/files.md describes them, and any change needs a migration here."""

from enum import StrEnum

import sqlalchemy as sql
from sqlalchemy import BigInteger, Boolean, Column, Double, Integer, LargeBinary, Table, Text

SCHEMA_VERSION = 1


class OfferState(StrEnum):
    """An offer is open, then closed while it waits for the learner, and then one of the rest.

    The words have one length, so that SQLite can change one without writing the whole row again.
    """

    OPEN = "open"
    CLOSED = "shut"
    LEARNED = "done"
    FAILED = "fail"
    CANCELLED = "void"


tables = sql.MetaData()

store = Table(
    "mnlb_store",
    tables,
    Column("schema_version", Integer),
    Column("version", Integer),
    Column("wait", Double),
    Column("control", Double),
    Column("keep_days", Double),
    Column("counters", Text),
)
versions = Table(
    "mnlb_versions",
    tables,
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("made_at", Double),
    Column("reason", Text),
    Column("rounds", BigInteger),
    Column("weights", Text),
    Column("agent", LargeBinary),
)
offers = Table(
    "mnlb_offers",
    tables,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("secret", Text),
    Column("state", Text),
    Column("made_at", Double),
    Column("user_name", Text, index=True),
    Column("share", Double),
    Column("control", Boolean),
    Column("version", Integer),
    Column("problem", Text),
    Column("shown", Text),
    Column("item_names", Text),
    Column("candidates", Text),
    sql.Index("mnlb_offers_in_order", "state", "made_at", "id"),
)
purchases = Table(
    "mnlb_purchases",
    tables,
    Column("offer", BigInteger, primary_key=True),
    Column("slot", Integer, primary_key=True),
    Column("recorded_at", Double),
    Column("late", Boolean),
    Column("reward", Double),
    Column("quantity", Integer),
    Column("booked", Integer),  # How much of the quantity is in the totals.
    Column("to_book", Boolean, index=True),  # It changed after its offer was closed.
)
unit_totals = Table(
    "mnlb_unit_totals",
    tables,
    Column("unit", Text, primary_key=True),
    Column("share", Double, primary_key=True),
    Column("visits", Double),
    Column("revenue", Double),
)
group_totals = Table(
    "mnlb_group_totals",
    tables,
    Column("share", Double, primary_key=True),
    Column("control", Boolean, primary_key=True),
    Column("moments", Text),
)
history = Table(
    "mnlb_history", tables, Column("id", Integer, primary_key=True), Column("figures", Text)
)


def holds_a_store(connection: sql.Connection, name: str) -> bool:
    if not sql.inspect(connection).has_table(store.name):
        return False
    found = connection.scalar(sql.select(store.c.schema_version))
    if found != SCHEMA_VERSION:
        raise ValueError(
            f"{name} has schema version {found}, and this release reads {SCHEMA_VERSION}; "
            "upgrade torch-mnlb"
        )
    return True
