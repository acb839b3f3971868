"""An invented kitchen shop's catalogue and logs, for the guides."""

import numpy as np
import pandas as pd

from torch_mnlb import _checks as checks

_KINDS = ("kettle", "lamp", "mug", "pan", "toaster")
_SLOT_EFFECTS = np.array([0.0, -0.3, -0.6])
_ITEMS, _VISITS_A_USER = 20, 15


def sample_shop(visits: int, seed: int) -> dict[str, pd.DataFrame]:
    """`items`, and the logs `march` and `april`, in which each visit saw three items at random.

    An item's utility is -6.5 + 0.8·stars - 0.03·price, plus an effect of its own with a spread of
    0.3, plus its slot's. Members mind the price half as much.
    """
    checks.integer("visits", visits, _VISITS_A_USER)
    generator = np.random.default_rng(checks.integer("seed", seed, 0))
    names = [f"{_KINDS[n % len(_KINDS)]}-{n // len(_KINDS) + 1}" for n in range(_ITEMS)]
    items = pd.DataFrame({"item": names, "stars": generator.uniform(2.5, 5, _ITEMS).round(1)})
    items["price"] = (30 * generator.lognormal(0, 0.5, _ITEMS)).round(2)
    liking = -6.5 + 0.8 * items["stars"].to_numpy() + generator.normal(0, 0.3, _ITEMS)
    is_member, slots = generator.random(visits // _VISITS_A_USER) < 0.3, len(_SLOT_EFFECTS)
    tables = {"items": items}
    for month, name in enumerate(("march", "april")):
        users = generator.integers(len(is_member), size=visits)
        shown = generator.random((visits, _ITEMS)).argsort()[:, :slots]
        cost = np.where(is_member[users], 0.015, 0.03)[:, None] * items["price"].to_numpy()[shown]
        utilities = np.pad(liking[shown] - cost + _SLOT_EFFECTS, ((0, 0), (0, 1)))
        picked = (utilities + generator.gumbel(size=utilities.shape)).argmax(1)
        tables[name] = pd.DataFrame(
            {
                "visit": np.repeat(month * visits + 1 + np.arange(visits), slots),
                "user": np.repeat([f"u{user}" for user in users], slots),
                "member": np.repeat(is_member[users].astype(int), slots),
                "item": items["item"].to_numpy()[shown.ravel()],
                "slot": np.tile(1 + np.arange(slots), visits),
                "propensity": slots / _ITEMS,
                "bought": (picked[:, None] == np.arange(slots)).ravel().astype(int),
            }
        )
    return tables
