"""A store of schema 1 as one of schema 2. It becomes the recommender with the default name.

`tables` are those of schema 2. A later schema has to give this its own copy of them.
"""

import hashlib
import io
import json
import secrets
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar, cast

import sqlalchemy as sql

from torch_mnlb._files import Section, archive_in

_NAME, _PIECE, _AT_ONCE = "default", 2**20, 500
_OLD = ("store", "versions", "offers", "purchases", "unit_totals", "group_totals", "history")
_Value = TypeVar("_Value")


def without_categories(weights: Mapping[str, _Value]) -> dict[str, _Value]:
    """A category may be someone's name, so its weight goes by its column and its place."""
    return {
        f"{name.partition('=')[0]} #{place}" if "=" in name else name: value
        for place, (name, value) in enumerate(weights.items(), 1)
    }


def upgrade(locked: sql.Connection, tables: sql.MetaData) -> None:
    _Upgrade(locked, tables).run()


class _Upgrade:
    def __init__(self, locked: sql.Connection, tables: sql.MetaData) -> None:
        self.locked, self.tables = locked, tables
        self.is_sqlite = locked.dialect.name == "sqlite"

    def run(self) -> None:
        if not self.is_sqlite:  # A large agent keeps the client busy for long between statements.
            self._execute("SET LOCAL idle_in_transaction_session_timeout = '10min'")
        for name in _OLD:
            self._execute(f"ALTER TABLE mnlb_{name} RENAME TO mnlb_old_{name}")
        self.tables.create_all(self.locked)
        self._insert("store", [{"schema_version": 2}])
        (store,) = self._rows("SELECT * FROM mnlb_old_store")
        self._versions()
        first, metadata = (self._metadata(number) for number in (1, store["version"]))
        latest = float(self._execute("SELECT max(made_at) FROM mnlb_old_versions").scalar_one())
        # Only the first opening's keys ever took effect.
        keys = cast(Section, first["columns"]) | cast(Section, first["serving"]) | {"items": None}
        row = {name: store[name] for name in ("version", "wait", "keep_days", "counters")}
        row |= {
            "configured": "{}",
            "opened_with": json.dumps(keys),
            "last_pass": latest,
            "trusted_time": latest,
        }
        self._insert("recommenders", [row])
        tests = self._tests(store["control"], metadata, latest)
        offered = self._offers(tests, cast(int, metadata.get("last_offer_learned", 0)))
        self._purchases()
        self._totals(tests, offered)
        for old in self._rows("SELECT * FROM mnlb_old_history"):
            figures = json.loads(old["figures"])
            weights = {
                name: figures.pop(name) for name in list(figures) if name.startswith("weight/")
            }
            text = json.dumps(figures | without_categories(weights))
            self._insert("history", [{"number": old["id"], "figures": text}])
        for name in _OLD:
            self._execute(f"DROP TABLE mnlb_old_{name}")

    def _versions(self) -> None:
        for listed in self._rows("SELECT number FROM mnlb_old_versions ORDER BY number"):
            query = "SELECT * FROM mnlb_old_versions WHERE number = :n"
            (old,) = map(dict, self._rows(query, n=listed["number"]))
            content, state = bytes(old.pop("agent")), secrets.token_hex(8)
            starts = range(0, len(content), _PIECE)
            file = f"{state}-{len(starts)}"
            self._insert("files", [{"id": file}])
            for number, start in enumerate(starts):
                piece = content[start : start + _PIECE]
                self._insert("pieces", [{"file": file, "number": number, "content": piece}])
            self._insert("states", [{"id": state, "whole": file, "credit": 0}])
            weights = json.dumps(without_categories(json.loads(old["weights"])))
            self._insert("versions", [old | {"weights": weights, "state": state}])

    def _metadata(self, version: int) -> Section:
        (old,) = self._rows("SELECT agent FROM mnlb_old_versions WHERE number = :n", n=version)
        archive = archive_in(io.BytesIO(old["agent"]), "agent", "the store's agent")
        return cast(Section, archive["metadata"])

    def _tests(self, current: float, metadata: Section, latest: float) -> dict[float, int]:
        """One for each share that was used, the present one last. No salt gives the same groups."""
        began = self._rows("SELECT share, min(made_at) AS time FROM mnlb_old_offers GROUP BY share")
        times = {row["share"]: row["time"] for row in began}
        pruned = {row["share"] for row in self._rows("SELECT share FROM mnlb_old_group_totals")}
        shares = sorted({current, *times, *pruned}, key=lambda s: (s == current, times.get(s, 0)))
        control = "scores" if cast(Section, metadata["columns"]).get("score") else "start"
        for number, share in enumerate(shares, 1):
            row = {"number": number, "started_at": times.get(share, latest), "share": share}
            self._insert("tests", [row | {"reason": "upgraded", "salt": "", "control": control}])
        return {share: number for number, share in enumerate(shares, 1)}

    def _offers(
        self, tests: dict[float, int], last_learned: int
    ) -> dict[tuple[int, bool], list[float]]:
        """Returns, by test and group, the count, sum and sum of squares of the offered rewards."""
        offered = defaultdict[tuple[int, bool], list[float]](lambda: [0, 0, 0])
        last = 0
        for rows in self._batches("SELECT * FROM mnlb_old_offers", "id"):
            repacked = []
            for row in rows:
                test, control = tests[row["share"]], bool(row["control"])
                offer, rewards = _repacked(row)
                repacked.append(offer | {"test": test, "control": control})
                for reward in rewards:
                    sums = offered[test, control]
                    sums[:] = sums[0] + 1, sums[1] + abs(reward), sums[2] + reward**2
            self._insert("offers", repacked)
            last = rows[-1]["id"]
        # No id may come again, not even that of a pruned offer.
        last = max(last, last_learned, 1)
        if self.is_sqlite:
            self._execute("DELETE FROM sqlite_sequence WHERE name = 'mnlb_offers'")
            self._execute(f"INSERT INTO sqlite_sequence VALUES ('mnlb_offers', {last:d})")
        else:
            self._execute(f"SELECT setval(pg_get_serial_sequence('mnlb_offers', 'id'), {last:d})")
        return offered

    def _purchases(self) -> None:
        """A late one is still to be learned if its offer is."""
        self._execute(
            "INSERT INTO mnlb_purchases (offer, slot, recorded_at, late, quantity, amount, "
            "refunded, booked_amount, booked_refund, to_book, to_learn) "
            "SELECT offer, slot, recorded_at, late, quantity, quantity * reward, 0, "
            "CASE WHEN booked > 0 THEN booked * reward END, 0, "
            f"CASE WHEN to_book THEN '{_NAME}' END, "
            f"CASE WHEN late AND state IN ('open', 'shut') THEN '{_NAME}' END "
            "FROM mnlb_old_purchases JOIN mnlb_old_offers ON id = offer"
        )

    def _totals(
        self, tests: dict[float, int], offered: Mapping[tuple[int, bool], list[float]]
    ) -> None:
        """Schema 1 did not count a user's purchases, so those of pruned offers count as single."""
        unit = "coalesce(unit, '#' || id)"
        self._execute(
            f"CREATE TEMPORARY TABLE mnlb_bought AS SELECT {unit} AS unit, test, control, "
            "count(*) AS n FROM mnlb_offers JOIN mnlb_purchases ON id = offer "
            f"WHERE booked_amount IS NOT NULL GROUP BY {unit}, test, control"
        )
        for share, test in tests.items():
            self._execute(
                f"INSERT INTO mnlb_unit_totals SELECT '{_NAME}', old.unit, {test}, visits, "
                "revenue, coalesce(n, 0) FROM mnlb_old_unit_totals old LEFT JOIN mnlb_bought new "
                f"ON old.unit = new.unit AND test = {test} WHERE share = :share",
                share=share,
            )
        for old in self._rows("SELECT * FROM mnlb_old_group_totals"):
            group = {"test": tests[old["share"]], "control": bool(old["control"])}
            repeats = (
                "SELECT sum(n * n - n) FROM mnlb_bought WHERE test = :test AND control = :control"
            )
            most = "SELECT max(visits) FROM mnlb_unit_totals WHERE test = :test"
            moments = json.loads(old["moments"])
            del moments["visits_squared"], moments["products"]
            extra = float(self._execute(repeats, **group).scalar() or 0)
            moments["purchases_squared"] = moments["purchases"] + extra
            moments["most_visits"] = self._execute(most, test=group["test"]).scalar() or 0
            sold = [moments["purchases"], moments["revenue"], moments["revenue_squared"]]
            sums = offered.get((tests[old["share"]], bool(old["control"])), sold)
            moments |= zip(("offered", "offered_rewards", "offered_squares"), sums, strict=True)
            self._insert("group_totals", [group | {"moments": json.dumps(moments)}])
        self._execute("DROP TABLE mnlb_bought")

    def _execute(self, statement: str, **values: object) -> sql.CursorResult:  # type: ignore[type-arg]
        return self.locked.execute(sql.text(statement), values)

    def _rows(self, query: str, **values: object) -> Sequence[sql.RowMapping]:
        return self._execute(query, **values).mappings().all()

    def _batches(self, query: str, key: str) -> Iterator[Sequence[sql.RowMapping]]:
        after, query = -1, f"{query} WHERE {key} > :after ORDER BY {key} LIMIT {_AT_ONCE}"
        while rows := self._rows(query, after=after):
            after = rows[-1][key]
            yield rows

    def _insert(self, name: str, rows: Sequence[Mapping[str, object]]) -> None:
        table = self.tables.tables[f"mnlb_{name}"]
        own = {"recommender": _NAME} if "recommender" in table.c else {}
        self.locked.execute(sql.insert(table), [{**row, **own} for row in rows])


def _repacked(row: sql.RowMapping) -> tuple[Section, list[float]]:
    """The offer, with all its cells its own, and the rewards that it counted."""
    offer = {name: row[name] for name in row if name != "share"}
    names, candidates, user = offer.pop("item_names"), offer.pop("candidates"), offer["user_name"]
    offer["unit"] = user and hashlib.blake2b(user.encode(), digest_size=12).hexdigest()
    offer["learned_in"] = offer["version"] + 1 if offer["state"] == "done" else None
    offer |= {
        "item_rows": b"",
        "context": "{}",
        "cells": f'{{"":{names},"candidates":{candidates}}}',
    }
    try:
        shown, cells = json.loads(offer["shown"]), {"": json.loads(names)} | json.loads(candidates)
        context, rewards = shown.pop("context"), list(map(float, shown["rewards"]))
        del shown["records"]
    except (ValueError, TypeError, LookupError, AttributeError):
        return offer, []  # It was damaged before, and keeps its texts.
    # The space tells the reader that these may hold numbers beyond 64 bits.
    parts = {"shown": shown, "cells": cells} | ({"context": context} if context else {})
    offer |= {name: " " + json.dumps(part, separators=(",", ":")) for name, part in parts.items()}
    return offer, rewards if offer["state"] not in ("open", "void") else []
