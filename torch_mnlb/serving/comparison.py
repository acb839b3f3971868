"""The gain over the control group, with an interval that holds however often one looks.

It is the asymptotic confidence sequence of Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas (2024).
Users are what was randomised, so a unit is a user with all their visits, or an anonymous visit.
"""

import hashlib
import math
import secrets
from dataclasses import dataclass
from typing import NamedTuple

from torch_mnlb.data.evaluation.outcomes import Value

_ALPHA = 0.05
# The interval is at its tightest near eight times this many purchases in the smaller group.
_MIXTURE_PURCHASES = 25.0
_LEAST_UNITS, _LEAST_PURCHASES = 20, 10


def in_control(user: str | None, share: float) -> bool:
    """A user stays in one group, and one who is in the control group stays as it grows."""
    if user is None:
        return secrets.randbits(64) < share * 2**64
    digest = hashlib.blake2b(user.encode(), digest_size=8, person=b"control").digest()
    return int.from_bytes(digest) < share * 2**64


class Moments(NamedTuple):
    """Sums over one group's units, of which each has so many visits, and a revenue."""

    units: float = 0
    purchases: float = 0
    visits: float = 0
    revenue: float = 0
    visits_squared: float = 0
    products: float = 0
    revenue_squared: float = 0

    @property
    def mean(self) -> float:
        return self.revenue / self.visits if self.visits else math.nan

    @property
    def scatter(self) -> float:
        """The sum of (revenue - mean·visits)²."""
        mean = self.mean
        squares = self.revenue_squared - 2 * mean * self.products + mean**2 * self.visits_squared
        return max(squares, 0)


@dataclass(frozen=True)
class Comparison:
    """The agent's group against the control group, in offers whose window has closed.

    Attributes:
        gain: the difference in revenue a visit. Its interval is endless while there are `cautions`.
        revenue, visits: by group, "agent" and "control"; the revenue is a visit's.
        verdict: "better", "worse" or "cannot tell".
    """

    gain: Value
    revenue: dict[str, float]
    visits: dict[str, int]
    cautions: list[str]

    @property
    def verdict(self) -> str:
        """Whether the agent is better or worse than the control group, or that it is not known."""
        return self.gain.verdict

    def __str__(self) -> str:
        line = f"verdict: {self.verdict}. Gain a visit: {self.gain.signed()}"
        return "\n".join([f"verdict: {self.verdict}", *self.cautions] if self.cautions else [line])


def compare(agent: Moments, control: Moments) -> Comparison:
    gain, cautions, reach = agent.mean - control.mean, [], math.inf
    if (fewest := min(agent.units, control.units)) < _LEAST_UNITS:
        cautions.append(f"One group has {fewest:.0f} users so far, and each needs {_LEAST_UNITS}.")
    elif (purchases := _evidence(agent, control)) < _LEAST_PURCHASES:
        cautions.append("There are too few purchases so far for an interval to hold.")
    else:
        time = purchases / _MIXTURE_PURCHASES
        errors = math.sqrt(2 * (1 + 1 / time) * math.log(math.sqrt(1 + time) / _ALPHA))
        reach = errors * math.sqrt(_variance(agent, control))
    middle, groups = 0 if cautions else gain, {"agent": agent, "control": control}
    return Comparison(
        Value(gain, middle - reach, middle + reach),
        {name: group.mean for name, group in groups.items()},
        {name: int(group.visits) for name, group in groups.items()},
        cautions,
    )


def _evidence(agent: Moments, control: Moments) -> float:
    """About the purchases that the smaller group would have, were the two alike."""
    share = control.visits / (agent.visits + control.visits)
    return (agent.purchases + control.purchases) * share * (1 - share)


def _variance(agent: Moments, control: Moments) -> float:
    """The larger of two estimates, since a small group with few purchases understates its own."""
    apart = sum(group.scatter / group.visits**2 for group in (agent, control))
    pooled = (agent.scatter + control.scatter) / (agent.visits * control.visits)
    return max(apart, pooled)
