"""What a shop calls: `offer`, `record` and `learn`, and what it needs to keep them in order."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, overload

import pandas as pd
import sqlalchemy as sql

from torch_mnlb import _checks as checks
from torch_mnlb._host import warn
from torch_mnlb._staging import PathLike
from torch_mnlb.agents import Agent
from torch_mnlb.data import item_ids
from torch_mnlb.functional import Rules
from torch_mnlb.serving import keys as key_rules, ledger, monitoring, schema, totals, versions
from torch_mnlb.serving.cells import Rows
from torch_mnlb.serving.comparison import Comparison, compare, in_control
from torch_mnlb.serving.database import Database
from torch_mnlb.serving.exporting import Export, Time
from torch_mnlb.serving.learning import learn_closed
from torch_mnlb.serving.model import Model
from torch_mnlb.serving.settings import DEFAULTS, counters_in, settings_in
from torch_mnlb.serving.versions import Version
from torch_mnlb.serving.visits import user_name
from torch_mnlb.serving.worker import Worker

_MOST_UNITS = 10**9


class Served(NamedTuple):
    """An offer. `items` are the caller's own ids in slot order, each with its propensity."""

    ticket: str
    items: list[object]
    propensities: list[float]
    control: bool


class Recommender:
    """An agent, and every offer and purchase, in a database that any number of processes share.

    Args:
        store: `sqlite:///file.db`, or just the path, or `postgresql://user:password@host/name`.
        agent, keys: what an empty store starts from. The keys are those of `data.recommend`, and
            default to what a fitted agent remembers. A store that has an agent keeps both.
        wait: for how many seconds an offer is open. Then it is learned, bought or not.
        control: the share of users who get the existing model's offers, or the starting agent's.
        keep_days: for how long offers and versions are kept.
        clock: gives the time in seconds.

    `wait`, `control` and `keep_days` start at 1800, 0.05 and 90. One that is given is stored, and
    holds for all workers.

    >>> from torch_mnlb import agents
    >>> shop = Recommender("shop.db", agents.Adaptive(0, capacity=2), item="name")
    >>> served = shop.offer([{"name": "mug"}, {"name": "pan"}], user="u17")
    >>> shop.record(served.ticket, "mug")
    True
    """

    def __init__(
        self,
        store: PathLike = "sqlite:///shop.db",
        agent: Agent | None = None,
        *,
        wait: float | None = None,
        control: float | None = None,
        keep_days: float | None = None,
        clock: Callable[[], float] = time.time,
        **keys: object,
    ) -> None:
        key_rules.check_names(keys)
        given = {}
        if wait is not None:
            given["wait"] = checks.positive("wait", wait, or_zero=True)
        if control is not None:
            given["control"] = checks.positive("control", control, or_zero=True, at_most=1)
        if keep_days is not None:
            given["keep_days"] = checks.positive("keep_days", keep_days)
        self.clock, self.database, self._warned_of_silence = clock, Database(store), False
        if not self._has_an_agent():
            self._start(agent, keys, given)
        elif keys:
            key_rules.warn_of_others(versions.load(self.database)[1].agent, keys)
        if given:
            with self.database.locked() as locked:
                locked.execute(sql.update(schema.store).values(given))
        self._worker = Worker(self.database)

    def offer(
        self,
        candidates: Rows,
        user: object = None,
        context: Mapping[str, object] | None = None,
        rules: Rules | None = None,
    ) -> Served:
        """Choose among `candidates`: a DataFrame, a list of dicts or a dict of columns.

        Args:
            user: text or a whole number; `None` is an anonymous visitor.
            context: columns that are the same for all candidates.
            rules: with an entry for each candidate, in their order.
        """
        now = float(self.clock())
        settings, model = self._worker.current(now)
        visit = model.reader.visit(candidates, user, context, rules)
        control, by = in_control(visit.user, settings.control), None
        if not control or model.layout.score is None:
            by = self._worker.first() if control else model
        shown = model.offer(visit, by)
        facts = {"made_at": now, "share": settings.control, "version": settings.version}
        ticket = ledger.add_offer(self.database, visit, shown, facts | {"control": control})
        items = [visit.own_ids[place] for place in shown["places"]]
        return Served(ticket, items, shown["propensities"], control)

    def record(self, ticket: str, item: object, quantity: int = 1) -> bool:
        """Store that `quantity` of `item` were bought in all. False if it is too late to learn."""
        if checks.integer("quantity", quantity) > _MOST_UNITS:
            raise ValueError(f"quantity must be at most {_MOST_UNITS:,}, got {quantity}")
        return ledger.record(self.database, ticket, item, int(quantity), float(self.clock()))

    def cancel(self, ticket: str) -> None:
        """The offer was never displayed, so it is neither learned nor counted."""
        ledger.cancel(self.database, ticket)

    def learn(self) -> int:
        """Learn the offers whose window has closed, in order, and return their number."""
        now = float(self.clock())
        with self.database.reading() as connection:
            waited = monitoring.lag(connection, now)
        totals.close_due(self.database, now)
        learned = learn_closed(self.database, now)
        self._worker.look_again()
        ledger.prune(self.database, now)
        monitoring.remember(self.database, now, waited)
        with self.database.reading() as connection:
            alarm = monitoring.silence(counters_in(connection))
        if alarm and not self._warned_of_silence:
            warn(alarm)
        self._warned_of_silence = alarm is not None
        return learned

    def compare(self) -> Comparison:
        """The gain a visit over the control group, in the offers made under its present share."""
        totals.close_due(self.database, float(self.clock()))
        with self.database.reading() as connection:
            return compare(*totals.moments_in(connection, settings_in(connection).control))

    @overload
    def log(self, start: Time = None, end: Time = None) -> pd.DataFrame: ...
    @overload
    def log(self, start: Time = None, end: Time = None, *, path: PathLike) -> Path: ...
    def log(
        self, start: Time = None, end: Time = None, *, path: PathLike | None = None
    ) -> pd.DataFrame | Path:
        """A row for each candidate of the closed offers, made from `start` and before `end`.

        With a `path` they are written there as Parquet, a few at a time.
        """
        model = versions.load(self.database)[1]
        export = Export(self.database, model, start, end, float(self.clock()))
        if path is None:
            return export.frame()
        export.write(path)
        return Path(path)

    @property
    def agent(self) -> Agent:
        """A copy of the current one. It remembers the keys of `log`."""
        return versions.load(self.database)[1].offering

    def versions(self) -> list[Version]:
        """The numbers of those that are kept, oldest first, with `made_at`, `reason`, `rounds`."""
        with self.database.reading() as connection:
            return versions.listed(connection)

    def restore(self, version: int) -> None:
        """Go on from an earlier version. The offers that were learned since stay marked."""
        number = checks.integer("version", version)
        with self.database.locked() as locked:
            model = versions.opened(*versions.stored(locked, number))
            versions.add(locked, versions.packed(model), "restored", float(self.clock()))
        self._worker.look_again()

    def replace(self, agent: Agent, **keys: object) -> None:
        """Go on with another agent, which learns the open offers. Keys default to the store's."""
        model = Model(key_rules.ready_to_store(agent, keys, earlier=self.agent))
        model.load_encoders()
        content = versions.packed(model)
        with self.database.locked() as locked:
            versions.add(locked, content, "replaced", float(self.clock()))
        self._worker.look_again()

    def forget(self, user: object) -> None:
        """Remove their name from every offer, and their tastes from every version."""
        if (name := user_name(user)) is None:
            raise ValueError(f"user must name someone, got {user!r}")
        number = int(item_ids([name]))
        with self.database.locked() as locked:
            model = versions.opened(*versions.stored(locked))
            model.agent.forget_users(number)
            ledger.forget(locked, name)
            current = versions.add(locked, versions.packed(model), "forgot", float(self.clock()))
        self._worker.look_again()
        versions.forget_in_older(self.database, current, number)
        self.database.drop_deleted_pages()
        context = model.spec.context
        places = context and context.places.get(str(model.layout.user))
        if places and places.of(name) >= 0:
            problem = (
                "this taste model keeps the users of its fit; fit one without them, and replace"
            )
            warn(problem)

    def close(self) -> None:
        """Give up the connection. The next call opens another."""
        self.database.close()

    def __repr__(self) -> str:
        return f"Recommender({self.database.name!r})"

    def _has_an_agent(self) -> bool:
        if self.database.file is not None and not self.database.file.exists():
            return False
        with self.database.reading() as connection:
            return schema.holds_a_store(connection, self.database.name)

    def _start(
        self, agent: Agent | None, keys: Mapping[str, object], given: dict[str, float]
    ) -> None:
        if agent is None:
            raise ValueError(f"{self.database.name} has no agent yet; start it with one")
        content = versions.packed(Model(key_rules.ready_to_store(agent, keys)))
        if self.database.file is not None:
            self.database.file.parent.mkdir(parents=True, exist_ok=True)
        with self.database.locked() as locked:
            # Another worker may have been first.
            if not schema.holds_a_store(locked, self.database.name):
                schema.tables.create_all(locked)
                row = {"schema_version": schema.SCHEMA_VERSION, "version": 0, "counters": "{}"}
                locked.execute(sql.insert(schema.store), row | DEFAULTS | given)
                versions.add(locked, content, "started", float(self.clock()))
