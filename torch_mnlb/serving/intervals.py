"""Intervals for the difference between two groups, which hold however often one looks.

They are asymptotic confidence sequences (Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas 2024), for
the mean over units.
"""

import math
from typing import NamedTuple

from torch_mnlb._arrays import Array
from torch_mnlb.data.evaluation.outcomes import Value

# The interval is at its tightest near eight times this many purchases in the smaller group.
_MIXTURE_PURCHASES = 25.0
# What a group was offered says as much about the size of its orders as so many purchases.
_OFFERS_AS_PURCHASES = 100.0


class Moments(NamedTuple):
    """Sums over one group's units, and over the rewards of the items that it was `offered`."""

    units: float = 0
    visits: float = 0
    revenue: float = 0
    revenue_squared: float = 0
    purchases: float = 0
    purchases_squared: float = 0
    most_visits: float = 0
    refunded: float = 0
    offered: float = 0
    offered_rewards: float = 0
    offered_squares: float = 0

    @classmethod
    def of(cls, visits: Array, revenue: Array, purchases: Array) -> "Moments":
        """From each unit's totals."""
        parts = visits, revenue, revenue**2, purchases, purchases**2
        sums = cls(len(visits), *(float(part.sum()) for part in parts))
        return sums._replace(most_visits=float(visits.max(initial=0)))

    def counting_purchases(self) -> "Moments":
        """As if every item earned 1."""
        counted = self._replace(revenue=self.purchases, revenue_squared=self.purchases_squared)
        return counted._replace(offered=1, offered_rewards=1, offered_squares=1)

    @property
    def mean(self) -> float:
        return self.revenue / self.units if self.units else math.nan


def standard_errors(purchases: float, alpha: float = 0.05) -> float:
    """How many the interval reaches to each side, after so many `purchases`."""
    time = purchases / _MIXTURE_PURCHASES
    return math.sqrt(2 * (1 + 1 / time) * math.log(math.sqrt(1 + time) / alpha))


def evidence(agent: Moments, control: Moments) -> float:
    """About the purchases that the smaller group would have, were the two alike."""
    share = control.units / (agent.units + control.units)
    return (agent.purchases + control.purchases) * share * (1 - share)


def difference(agent: Moments, control: Moments) -> Value:
    """In revenue a unit."""
    gain = agent.mean - control.mean
    reach = standard_errors(evidence(agent, control)) * math.sqrt(sum(_variances(agent, control)))
    return Value(gain, gain - reach, gain + reach)


def relative_difference(agent: Moments, control: Moments) -> Value:
    """By Fieller's method, so it leaves out zero exactly when `difference` does."""
    errors = standard_errors(evidence(agent, control))
    ours, theirs = (errors**2 * variance for variance in _variances(agent, control))
    if control.mean <= 0:
        return Value(math.nan, -math.inf, math.inf)
    # The ratios r with  (a - r·c)² <= ours + r²·theirs.
    square, middle, rest = control.mean**2 - theirs, agent.mean * control.mean, agent.mean**2 - ours
    root = math.sqrt(max(middle**2 - square * rest, 0))
    lower = rest / (middle + root) if rest > 0 and middle > 0 else 0.0
    upper = (middle + root) / square if square > 0 else math.inf
    ratio = agent.mean / control.mean
    return Value(ratio - 1, min(lower, ratio) - 1, upper - 1)


def _variances(*groups: Moments) -> list[float]:
    """Of the means: as observed, or as they would be if both earned the same, whichever is more.

    A group with few purchases understates its own variance. But to earn as much as the other, it
    would need orders of about the size that it was offered, which is known without any purchase.
    """
    observed = [max(g.revenue_squared / g.units - g.mean**2, 0) / g.units for g in groups]
    sizes = _order_sizes(groups)
    weights = [group.units / size for group, size in zip(groups, sizes, strict=True)]
    common = abs(sum(w * g.mean for w, g in zip(weights, groups, strict=True))) / sum(weights)
    if_equal = [
        common * max(size - common, 0) / g.units for g, size in zip(groups, sizes, strict=True)
    ]
    return max(observed, if_equal, key=sum)


def _order_sizes(groups: tuple[Moments, ...]) -> list[float]:
    """For each group, a unit's mean square of revenue over its mean."""
    prices = [g.offered_rewards / g.offered if g.offered_rewards else 1.0 for g in groups]
    squares = [g.offered_squares / g.offered if g.offered_rewards else 1.0 for g in groups]
    # Large orders and users who return raise it beyond the prices, in both groups alike.
    orders = sum(abs(g.revenue) / price for g, price in zip(groups, prices, strict=True))
    spread = sum(g.revenue_squared / square for g, square in zip(groups, squares, strict=True))
    surplus = spread / orders if orders else 1.0
    return [
        (g.revenue_squared + _OFFERS_AS_PURCHASES * surplus * square)
        / (abs(g.revenue) + _OFFERS_AS_PURCHASES * price)
        for g, price, square in zip(groups, prices, squares, strict=True)
    ]
