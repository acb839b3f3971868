"""What the tests of `serving` share."""

import sqlalchemy as sql

from torch_mnlb import agents, serving
from torch_mnlb.serving.schema import tables

DAY = 86_400


class Clock:
    def __init__(self, now=1_800_000_000.0):
        self.now = now

    def __call__(self):
        return self.now


class Witness(agents.NoLearning):
    """Saves with itself each answer that it learns: the offer's serial, and the slot or -1."""

    def learn(self, answers):
        serials, slots = answers.features[:, 0, 0].tolist(), answers.slot[:, 0].tolist()
        seen = [[int(n), -1 if slot == 2 else slot] for n, slot in zip(serials, slots, strict=True)]
        self.metadata["seen"] = self.metadata.get("seen", []) + seen

    def _revise(self, answers):
        late = dict(
            zip(answers.features[:, 0, 0].tolist(), answers.slot[:, 0].tolist(), strict=True)
        )
        assert all([serial, -1] in self.metadata["seen"] for serial in late)
        self.metadata["seen"] = [[n, late.get(n, slot)] for n, slot in self.metadata["seen"]]


def witnessed(url, **settings):
    keys = {"features": ["serial"], "item": "item", "reward": "price", "wait": 60, "control": 0}
    return serving.Recommender(url, Witness(1, 2), **keys | settings)


def goods(serial=0):
    """A `Witness` offers the first two, in this order."""
    return {"item": ["007", "7", "cheap"], "price": [30, 29, 0], "serial": [serial] * 3}


def seen(shop):
    return shop.agent.metadata.get("seen", [])


def execute(shop, statement):
    with shop.database.writing() as connection:
        result = connection.execute(sql.text(statement))
        return result.all() if result.returns_rows else None


def adaptive(url, clock, agent=None, **settings):
    keys = {"features": ["stars"], "item": "item", "reward": "price", "wait": 60, "control": 0}
    return serving.Recommender(url, agent or agents.Adaptive(1, 2), clock=clock, **keys | settings)


def rated(**columns):
    return {"item": list("abcd"), "stars": [1, 2, 3, 4], "price": [10.0] * 4} | columns


def after_the_wait(shop):
    shop.clock.now += shop.store.settings().wait + 1
    return shop.learn()


def everything_in(shop):
    """All cells of all tables, as bytes."""
    rows = (row for name in tables.tables for row in execute(shop, f"SELECT * FROM {name}"))
    return b"|".join(c if isinstance(c, bytes) else str(c).encode() for row in rows for c in row)
