"""`Adaptive` with nothing set, on the inputs that teams really have. Usage: defaults.py [CASE ...]

Figures are shares of the best possible revenue, over five shops and the second half of each run.
"""

from functools import partial

import numpy as np
from common import SEED, header, row, run_cases

from tests.live_shop import SCORE_FORMS, OddItem, Repeaters, Scored, Shop, play, share
from torch_mnlb import agents

SEEDS = range(SEED, SEED + 5)


class Anonymous:
    """An `Adaptive` that is not told who is asking."""

    def __init__(self, *arguments, **keywords):
        self.agent = agents.Adaptive(*arguments, **keywords)
        self.update = self.agent.update

    def select(self, *request, user, **given):
        return self.agent.select(*request, **given)


class Unrevised(Anonymous):
    """One that never hears of a late purchase."""

    def select(self, *request, **given):
        return self.agent.select(*request, **given)

    def revise(self, offer, choice):
        pass


def earned(world, batches=120, kind=agents.Adaptive, part=None, **disturbances):
    rows = []
    for shop in map(world, SEEDS):
        agent = kind(shop.dim, 4, seed=0)
        rows.append(
            play(shop, batches, agent=agent, **disturbances)[part or slice(batches // 2, None)]
        )
    return f"{share(np.concatenate(rows)):.1%}"


def score_forms():
    header("scores", "first 3,000 visits", "visits 12,000 to 24,000", "after a swap from logits")
    for form in SCORE_FORMS:
        world, swapped = (
            lambda seed, f=forms: Scored(seed, *f) for forms in ([form], ["logits", form])
        )
        row(
            form,
            earned(world, 15, part=slice(None)),
            earned(world),
            earned(swapped, part=slice(75, None)),
        )


def wild_rewards():
    header("one item's reward", "it sells", "share")
    for reward, utility in (40, -30), (299, -30), (9999, -30), (1500, -6):
        row(reward, utility > -30, earned(partial(OddItem, reward=reward, utility=utility)))


def favourites():
    header("customers", "with `user`", "without")
    worlds = {"buy again": {"again": 2.0}, "never buy twice": {"again": -9.0}, "have no memory": {}}
    for name, keys in (worlds | {"include a reseller": {"reseller": 0.05}}).items():
        world = partial(Repeaters, **keys)
        row(name, earned(world), earned(world, kind=Anonymous))


def late_purchases():
    header("late purchases", "revised", "not revised")
    for name, slow in ("none", np.inf), ("above a price of 45", 45), ("all", 0):
        row(name, *(earned(Shop, 160, kind, slow=slow) for kind in (agents.Adaptive, Unrevised)))


if __name__ == "__main__":
    run_cases(
        **{case.__name__: case for case in (score_forms, wild_rewards, favourites, late_purchases)}
    )
