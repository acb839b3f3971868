"""What a shop calls: `offer`, `record` and `learn`, and what it needs to keep them in order."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NamedTuple, overload

import pandas as pd
from torch import nn

from torch_mnlb import _checks as checks
from torch_mnlb._host import one_thread_if_forked, warn
from torch_mnlb._staging import PathLike
from torch_mnlb.agents import Agent
from torch_mnlb.agents.headed import Headed
from torch_mnlb.data.columns import listed
from torch_mnlb.data.tables import Source
from torch_mnlb.serving import (
    forgetting,
    ledger,
    live_tests,
    monitoring,
    pruning,
    settings,
    totals,
    versions,
)
from torch_mnlb.serving.cells import Rows, to_json
from torch_mnlb.serving.comparison import Comparison
from torch_mnlb.serving.exporting import Export, Time
from torch_mnlb.serving.learning import Learner
from torch_mnlb.serving.live_tests import LiveTest
from torch_mnlb.serving.model import Model, OwnCode, ToInputs
from torch_mnlb.serving.monitoring import Health
from torch_mnlb.serving.packing import Packer
from torch_mnlb.serving.people import name_of
from torch_mnlb.serving.rules import GivenRules
from torch_mnlb.serving.store import Store
from torch_mnlb.serving.versions import Version
from torch_mnlb.serving.visits import Asked
from torch_mnlb.serving.worker import Serving, Worker

_MOST_UNITS, _MOST_PAID = 10**9, 1e15


class Served(NamedTuple):
    """An offer. `items` are the caller's own ids in slot order, each with its propensity."""

    ticket: str
    items: list[object]
    propensities: list[float]
    control: bool


class Recommender:
    """An agent, and every offer and purchase, in a database that any number of processes share.

    An argument that is the same as at the last opening changes nothing, so a restart undoes no
    `configure`. One that has changed takes effect, or is refused.

    Args:
        store: `sqlite:///file.db`, or just the path, or any URL that PostgreSQL's libpq takes.
        agent, keys: what the store starts from. The keys are those of `data.recommend`, and default
            to what a fitted agent remembers.
        name: tells several recommenders in one database apart.
        wait: for how many seconds an offer is open, at first 1800. Then it is learned.
        control: the share of users in the control group, at first 0.05.
        keep_days: for how long offers and versions are kept, at first 90.
        timeout: the most seconds that `offer`, `record`, `refund` and `cancel` wait for the
            database. Then they raise `StoreError`.
        inputs, encoder: for an agent around your own module, a function from a request's records
            and context to its inputs, and the module if no `agent` brings it.
        clock: gives the time in seconds.

    >>> from torch_mnlb import agents
    >>> shop = Recommender("shop.db", agents.Adaptive(0, capacity=2), item="name")
    >>> served = shop.offer([{"name": "mug"}, {"name": "pan"}], user="u17", baseline=["mug"])
    >>> shop.record(served.ticket, "mug")
    True
    """

    def __init__(
        self,
        store: PathLike = "sqlite:///shop.db",
        agent: Agent | None = None,
        *,
        name: str | None = None,
        wait: float | None = None,
        control: float | None = None,
        keep_days: float | None = None,
        timeout: float = 2.0,
        inputs: ToInputs | None = None,
        encoder: nn.Module | None = None,
        clock: Callable[[], float] = time.time,
        **keys: object,
    ) -> None:
        given = settings.checked(keys | {"wait": wait, "control": control, "keep_days": keep_days})
        if not (inputs is None or callable(inputs)):
            raise TypeError(f"inputs must be a function of records and context, got {inputs!r:.60}")
        if encoder is None and inputs is not None and isinstance(agent, Headed):
            encoder = agent.encoders[0]
        self.store = Store(store, name, checks.positive("timeout", timeout, at_most=86_400))
        self.database, self.clock, self._code = self.store.database, clock, OwnCode(encoder, inputs)
        is_new = agent is not None and self.store.name not in self.store.names()
        if not (
            agent and is_new and settings.start(self.store, self._code, agent, given, self._now())
        ):
            settings.reopen(self.store.existing(), self._code, agent, given, self._now())
        self._worker, self._learner = (
            Worker(self.store, self._code),
            Learner(self.store, self._code),
        )
        self._packer, self._warned_of_silence = Packer(), False
        self._look()

    def offer(
        self,
        candidates: Rows,
        user: object = None,
        context: Mapping[str, object] | None = None,
        rules: GivenRules = None,
        *,
        visitor: object = None,
        baseline: Sequence[object] | None = None,
    ) -> Served:
        """Choose among `candidates`: a DataFrame, a list of dicts or a dict of columns.

        Args:
            user: text or a whole number; `None` for someone who has not logged in.
            context: columns that are the same for all candidates.
            rules: a dict of `categories`, `caps`, `required`, `excluded` and `fill`, or a `Rules`.
            visitor: a cookie or a device. It decides the group, so that logging in does not.
            baseline: the ids on the page that the shop shows today, which the control group gets.
        """
        now, started = self._now(), time.monotonic()
        known = self._worker.serving(now, started + self.database.timeout)
        waited, asked = (
            time.monotonic() - started,
            Asked(candidates, user, visitor, context, rules, baseline),
        )
        visit = known.model.reader.visit(asked, known.items)
        if known.settings.control != _control_for(known, asked):
            started = time.monotonic()
            known = self._with_its_control(
                known, asked, now, started + self.database.timeout - waited
            )
            waited, visit = (
                waited + time.monotonic() - started,
                known.model.reader.visit(asked, known.items),
            )
        current, model, person = known.settings, known.model, visit.person
        control = person.is_in_control(current.share, current.salt)
        shown = model.offer(visit, known.first if control else model)
        packed = self._packer.pack(visit.records, listed(model.layout.score), now)
        facts: dict[str, object] = {
            "test": current.test,
            "control": control,
            "version": current.version,
        }
        facts |= {"user_name": person.user, "visitor": person.visitor, "unit": person.unit}
        facts |= {"context": to_json(visit.context), "shown": to_json(shown)}
        ticket = self.database.in_time(
            partial(ledger.add_offer, self.store, packed, now, facts), waited
        )
        self._packer.note_stored(packed)
        items = [visit.own_ids[place] for place in shown["places"]]
        if control and baseline is not None:
            items = list(baseline)
        return Served(ticket, items, shown["propensities"], control)

    def record(
        self, ticket: str, item: object, quantity: int = 1, amount: float | None = None
    ) -> bool:
        """Store that `quantity` of `item` were bought, for `amount`, both in all.

        By default each unit earns the reward that it was offered at. Returns whether the purchase
        came within the wait.
        """
        if checks.integer("quantity", quantity) > _MOST_UNITS:
            raise ValueError(f"quantity must be at most {_MOST_UNITS:,}, got {quantity}")
        purchase = ticket, item, int(quantity), _money(amount), self._now()
        return self.database.in_time(partial(ledger.record, self.store, *purchase))

    def refund(self, ticket: str, item: object, amount: float | None = None) -> None:
        """Store that `amount` of a purchase was paid back in all; by default the whole of it."""
        self.database.in_time(partial(ledger.refund, self.store, ticket, item, _money(amount)))

    def cancel(self, ticket: str) -> None:
        """The offer was never displayed, so it is not learned. Its user stays in the test."""
        self.database.in_time(partial(ledger.cancel, self.store, ticket))

    def health(self) -> Health:
        """Whether the database answers, the learner keeps up, and purchases arrive."""
        return monitoring.health(self.store, self._now())

    def learn(self) -> int:
        """Learn the offers whose window has closed, in order, and return their number."""
        now = self._now()
        with self.store.reading() as connection:
            waited = monitoring.lag(connection, self.store, now)
        totals.close_due(self.store, now)
        learned = self._learner.learn(now)
        self._worker.look_again()
        forgetting.finish_abandoned(self.store, self._code, now)
        pruning.prune(self.store, now)
        monitoring.remember(self.store, now, waited)
        with self.store.reading() as connection:
            alarm = monitoring.silence(self.store.counters(connection))
        if alarm and not self._warned_of_silence:
            warn(alarm)
        self._warned_of_silence = alarm is not None
        return learned

    def configure(self, **changes: object) -> None:
        """Set `wait`, `control`, `keep_days` or keys for all workers. A new share begins a test."""
        settings.configure(self.store, self._code, settings.checked(changes), self._now())
        self._look()

    def update_items(self, table: Source) -> None:
        """Add or change rows of the item table, from a DataFrame or a file with some columns."""
        if table is None:
            raise TypeError("table must be a DataFrame or a file, got None")
        self.configure(items=table)

    def start_test(self) -> LiveTest:
        """Begin a test, with new groups and totals."""
        with self.store.locked() as locked:
            live_tests.start_next(locked, self.store, "by hand", self._now())
        self._look()
        return self.tests()[-1]

    def tests(self) -> list[LiveTest]:
        """Their numbers, oldest first, with `started_at`, `reason`, `share` and `control`."""
        with self.store.reading() as connection:
            return live_tests.listed(connection, self.store)

    def compare(self, test: int | None = None) -> Comparison:
        """The agent's gain over the control group in one of `tests`; by default the current one."""
        totals.close_due(self.store, self._now())
        with self.store.reading() as connection:
            return monitoring.result_of(connection, self.store, test)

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
        export = Export(self.store, self._own_model(), start, end, self._now())
        if path is None:
            return export.frame()
        export.write(path)
        return Path(path)

    @property
    def agent(self) -> Agent:
        """A copy of the current one. It remembers the keys of `log`."""
        return self._own_model().offering

    def versions(self) -> list[Version]:
        """The numbers of those that are kept, oldest first, with `made_at`, `reason`, `rounds`."""
        with self.store.reading() as connection:
            return versions.listed(connection, self.store)

    def restore(self, version: int) -> None:
        """Go on from an earlier version. The offers that were learned since stay marked."""
        number, now = checks.integer("version", version), self._now()
        while True:
            with self.store.locked() as locked:
                if not forgetting.requests_in(locked, self.store):
                    versions.restore(locked, self.store, number, now)
                    break
            forgetting.finish(self.store, self._code)
        self._look()

    def replace(self, agent: Agent, **keys: object) -> None:
        """Go on with another agent, which learns the open offers, and begin a test.

        The keys default to the store's.
        """
        attempt = partial(settings.replace_agent, self.store, self._code, agent, keys, self._now())
        versions.again_if_gone(attempt)
        self._look()

    def forget(self, user: object) -> None:
        """Remove a user or visitor, with context and tastes, from all offers and versions."""
        if (name := name_of(user)) is None:
            raise ValueError(f"user must name someone, got {user!r}")
        forgetting.forget(self.store, self._code, name, self._now())
        self._look()

    def close(self) -> None:
        """Give up the connections. The next call opens another."""
        self.database.close()

    def __repr__(self) -> str:
        return f"Recommender({self.database.name!r}, name={self.store.name!r})"

    def _now(self) -> float:
        one_thread_if_forked()  # Every call that may reach torch asks for the time first.
        return float(self.clock())

    def _look(self) -> None:
        # An operator's process may lack the agent's code, which only an offer would then miss.
        with suppress(ValueError):
            self._worker.look()

    def _own_model(self) -> Model:
        return versions.Follower(self.store, self._code).current()[1]

    def _with_its_control(
        self, known: Serving, asked: Asked, now: float, deadline: float
    ) -> Serving:
        """What to serve from, once the current test has the kind of control that `asked` has."""
        while known.settings.control != (control := _control_for(known, asked)):
            settle = partial(live_tests.settle_control, self.store, known.settings, control, now)
            self.database.in_time(settle, self.database.timeout - (deadline - time.monotonic()))
            known = self._worker.serving(now, deadline, at_once=True)
        return known


def _control_for(known: Serving, asked: Asked) -> str:
    if asked.baseline is not None:
        return live_tests.BASELINE
    return live_tests.START if known.model.layout.score is None else live_tests.SCORES


def _money(amount: float | None) -> float | None:
    if amount is None:
        return None
    amount = float(amount) if isinstance(amount, Decimal) else amount
    return checks.positive("amount", amount, or_zero=True, at_most=_MOST_PAID)
