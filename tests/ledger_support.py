"""What the tests of `serving` share."""

import sqlalchemy as sql

from torch_mnlb import agents, serving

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
