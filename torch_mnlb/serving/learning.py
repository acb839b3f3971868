"""The learner. It works outside any lock, and commits only if no other version came first."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import sqlalchemy as sql

from torch_mnlb._host import silenced, warn
from torch_mnlb.serving import versions
from torch_mnlb.serving.database import Database, among
from torch_mnlb.serving.model import Answer, Model
from torch_mnlb.serving.schema import OfferState, offers, purchases
from torch_mnlb.serving.settings import count, settings_in

_OFFERS_A_VERSION, _OFFERS_A_CALL = 10_000, 1000
_BAD_OFFER = (ValueError, TypeError, LookupError, AttributeError, OverflowError)


def learn_closed(database: Database, now: float) -> int:
    """Learn every closed offer, and return how many of them this call did."""
    learned = 0
    while True:
        with database.reading() as connection:
            # The version first: whatever changes the offers after this also makes a new one.
            version = settings_in(connection).version
            if not (answers := _waiting(connection)):
                return learned
        number, model = versions.load(database)
        if number != version:
            continue
        model.load_encoders()
        batch = _LearningPass(model)
        with silenced():  # Whatever there is to say about a record was said when it was offered.
            for start in range(0, len(answers), _OFFERS_A_CALL):
                batch.learn(answers[start : start + _OFFERS_A_CALL])
        learned += len(batch.learned) * batch.commit(database, version, now)


def _waiting(connection: sql.Connection) -> list[Answer]:
    query = sql.select(offers.c.id, offers.c.user_name, offers.c.shown)
    query = query.where(offers.c.state == OfferState.CLOSED.value)
    query = query.order_by(offers.c.made_at, offers.c.id)
    rows, bought = connection.execute(query.limit(_OFFERS_A_VERSION)).all(), defaultdict(list)
    in_time = sql.select(purchases.c.offer, purchases.c.slot).where(~purchases.c.late)
    for part in among(connection, purchases.c.offer, [number for number, *_ in rows]):
        for offer, slot in connection.execute(in_time.where(part)):
            bought[offer].append(slot)
    return [Answer(number, user, shown, bought.get(number, ())) for number, user, shown in rows]


class _LearningPass:
    def __init__(self, model: Model) -> None:
        self.model, self.counted = model, Counter[str]()
        self.learned, self.problems = list[int](), dict[int, str]()

    def learn(self, answers: Sequence[Answer]) -> None:
        """In halves if need be, until each offer that cannot be learned stands alone."""
        try:
            self.counted.update(self.model.learn(answers))
            self.learned += [answer.id for answer in answers]
        except _BAD_OFFER as error:
            if len(answers) == 1:
                self.problems[answers[0].id] = f"{type(error).__name__}: {error!s:.300}"
                return
            self.learn(answers[: len(answers) // 2])
            self.learn(answers[len(answers) // 2 :])

    def commit(self, database: Database, version: int, now: float) -> bool:
        """The new agent, and the marks on its offers, in one transaction."""
        content, change = versions.packed(self.model), sql.update(offers)
        with database.locked() as locked:
            if settings_in(locked).version != version:
                return False
            versions.add(locked, content, "learned", now)
            for part in among(locked, offers.c.id, self.learned):
                locked.execute(change.where(part).values(state=OfferState.LEARNED.value))
            for number, problem in self.problems.items():
                failed = {"state": OfferState.FAILED.value, "problem": ascii(problem)}
                locked.execute(change.where(offers.c.id == number).values(failed))
            outcomes = Counter(learned=len(self.learned), failed=len(self.problems))
            count(locked, self.counted | outcomes)
        if self.problems:
            number, problem = min(self.problems.items())
            warn(
                f"{len(self.problems)} stored offer(s) could not be learned, and were set aside. "
                f"The first is number {number}: {problem}"
            )
        return True
