"""An invented kitchen shop's catalogue and logs, for the guides."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax

from torch_mnlb import _checks as checks

_KINDS = ("kettle", "lamp", "mug", "pan", "toaster")
_SLOT_EFFECTS = np.array([0.0, -0.3, -0.6])
_ITEMS, _VISITS_A_USER = 20, 15


class SampleShop:
    """The catalogue, and the customers of a month of so many `visits`.

    An item's utility is -6.5 + 0.8·stars - 0.03·price, plus an effect of its own with a spread of
    0.3, plus its slot's. Members mind the price half as much.
    """

    def __init__(self, visits: int, seed: int) -> None:
        self.visits = checks.integer("visits", visits, _VISITS_A_USER)
        self.generator = generator = np.random.default_rng(checks.integer("seed", seed, 0))
        self.names = [f"{_KINDS[n % len(_KINDS)]}-{n // len(_KINDS) + 1}" for n in range(_ITEMS)]
        stars = generator.uniform(2.5, 5, _ITEMS).round(1)
        self.prices = (30 * generator.lognormal(0, 0.5, _ITEMS)).round(2)
        self.items = pd.DataFrame({"item": self.names, "stars": stars, "price": self.prices})
        self.liking = -6.5 + 0.8 * stars + generator.normal(0, 0.3, _ITEMS)
        self.is_member = generator.random(visits // _VISITS_A_USER) < 0.3

    def visitors(self, count: int) -> NDArray[np.int64]:
        return self.generator.integers(len(self.is_member), size=count)

    def purchase(self, user: int, items: Sequence[str]) -> str | None:
        """What this user buys of these items, in slot order."""
        shown = np.array([[self.names.index(item) for item in items]], int)
        return [*items, None][self._picked(np.array([user]), shown).item()]

    def revenue(self, user: int, items: Sequence[str]) -> float:
        """What that offer earns on average."""
        shown = np.array([[self.names.index(item) for item in items]], int)
        chances = softmax(self._utilities(np.array([user]), shown)[0])
        return float(chances[:-1] @ self.prices[shown[0]])

    def log(self, month: int = 0) -> pd.DataFrame:
        """Each visit sees three items at random."""
        users, slots = self.visitors(visits := self.visits), len(_SLOT_EFFECTS)
        shown = self.generator.random((visits, _ITEMS)).argsort()[:, :slots]
        bought = self._picked(users, shown)[:, None] == np.arange(slots)
        return pd.DataFrame(
            {
                "visit": np.repeat(month * visits + 1 + np.arange(visits), slots),
                "user": np.repeat([f"u{user}" for user in users], slots),
                "member": np.repeat(self.is_member[users].astype(int), slots),
                "item": np.array(self.names)[shown.ravel()],
                "slot": np.tile(1 + np.arange(slots), visits),
                "propensity": slots / _ITEMS,
                "bought": bought.ravel().astype(int),
            }
        )

    def _picked(self, users: NDArray[np.int64], shown: NDArray[np.int64]) -> NDArray[np.int64]:
        """The slot, or the one after the last for nothing."""
        utilities = self._utilities(users, shown)
        return (utilities + self.generator.gumbel(size=utilities.shape)).argmax(1)

    def _utilities(self, users: NDArray[np.int64], shown: NDArray[np.int64]) -> NDArray[np.float64]:
        cost = np.where(self.is_member[users], 0.015, 0.03)[:, None] * self.prices[shown]
        utilities = self.liking[shown] - cost + _SLOT_EFFECTS[: shown.shape[1]]
        return np.pad(utilities, ((0, 0), (0, 1)))


def sample_shop(visits: int, seed: int) -> dict[str, pd.DataFrame]:
    """`items`, and the logs `march` and `april`."""
    shop = SampleShop(visits, seed)
    return {"items": shop.items, "march": shop.log(0), "april": shop.log(1)}
