"""The result of a live test: its verdict, the reasons to withhold one, and what it would take."""

import math
from dataclasses import dataclass

from torch_mnlb.data.evaluation.outcomes import Value
from torch_mnlb.serving import intervals
from torch_mnlb.serving.intervals import Moments
from torch_mnlb.serving.live_tests import LiveTest

_LEAST_UNITS, _LEAST_PURCHASES = 20, 10
# One id is too heavy above this share of all visits, and so many times the others' mean.
_HEAVY_SHARE, _HEAVY_TIMES = 0.1, 10
_FALSE_ALARMS = 1e-4  # The chance that the groups' sizes are ever doubted in error.


@dataclass(frozen=True)
class Comparison:
    """The agent's group against the control group, in offers whose window has closed.

    Attributes:
        gain: the difference in revenue a user, over the control group's visits a user.
        purchase_gain: the same for the number of items that were bought.
        relative_gain: the difference as a share of the control group's revenue a user.
        revenue, purchases: a visit's, by group: "agent" and "control". Refunds are taken off.
        users, visits, refunded: by group, in all.
        cautions: why there can be no verdict. While there are any, the intervals are endless.
        detectable: the least relative gain that would give a verdict by now.
        visits_needed: about how many more a gain of the present size needs for one.
    """

    test: LiveTest
    gain: Value
    relative_gain: Value
    purchase_gain: Value
    revenue: dict[str, float]
    purchases: dict[str, float]
    users: dict[str, int]
    visits: dict[str, int]
    refunded: dict[str, float]
    cautions: list[str]
    detectable: float = math.inf
    visits_needed: float = math.inf

    @property
    def verdict(self) -> str:
        """One of "better", "worse" and "cannot tell"."""
        return self.gain.verdict

    def __str__(self) -> str:
        lines = [f"verdict: {self.verdict}", self.test.description, *self.cautions]
        if not self.cautions:
            lines[0] += f". Gain a visit: {self.gain.signed()}"
            if not math.isnan(self.relative_gain.value):
                lines.append(
                    "Revenue a user: {:+.1%} ({:+.1%} to {:+.1%})".format(*self.relative_gain)
                )
            lines.append(f"Purchases a visit: {self.purchase_gain.signed()}")
        if not self.cautions and self.verdict == "cannot tell":
            lines.append(f"By now, a gain of {self.detectable:.1%} would have given a verdict.")
            more = float(f"{self.visits_needed:.2g}")
            wait = (
                f"about {more:,.0f} more visits" if more < 1e12 else "more visits than any shop has"
            )
            lines.append(f"One of the present size needs {wait}.")
        return "\n".join(lines)


def compare(test: LiveTest, agent: Moments, control: Moments) -> Comparison:
    groups, cautions = {"agent": agent, "control": control}, _cautions(test.share, agent, control)
    visits_a_user = _ratio(control.visits, control.units)
    gains = []
    for ours, theirs in (
        (agent, control),
        (agent.counting_purchases(), control.counting_purchases()),
    ):
        if cautions:
            gains.append(_endless(_ratio(ours.mean - theirs.mean, visits_a_user)))
        else:
            gains.append(
                Value(*(end / visits_a_user for end in intervals.difference(ours, theirs)))
            )
    relative, outlook = _endless(_ratio(agent.mean, control.mean) - 1), (math.inf, math.inf)
    if not cautions:
        relative, outlook = intervals.relative_difference(agent, control), _outlook(agent, control)
    return Comparison(
        test,
        gains[0],
        relative,
        gains[1],
        {name: _ratio(group.revenue, group.visits) for name, group in groups.items()},
        {name: _ratio(group.purchases, group.visits) for name, group in groups.items()},
        {name: int(group.units) for name, group in groups.items()},
        {name: int(group.visits) for name, group in groups.items()},
        {name: group.refunded for name, group in groups.items()},
        cautions,
        *outlook,
    )


def _cautions(share: float, agent: Moments, control: Moments) -> list[str]:
    units, visits, cautions = agent.units + control.units, agent.visits + control.visits, []
    if (variance := units * share * (1 - share)) >= _LEAST_PURCHASES:
        reach = intervals.standard_errors(variance, _FALSE_ALARMS) * math.sqrt(variance)
        if abs(control.units - share * units) > reach:
            cautions.append(
                f"The control group has {control.units / units:.1%} of the users, which does not "
                f"fit its share of {share:.1%}. One group's offers may be failing unrecorded."
            )
    most = max(agent.most_visits, control.most_visits)
    if units > 1 and most > max(
        _HEAVY_SHARE * visits, _HEAVY_TIMES * (visits - most) / (units - 1)
    ):
        cautions.append(
            f"One id has made {most / visits:.0%} of the visits, as a robot does, or 'None' if it "
            "stands for all guests. Pass no id for those, and start a new test."
        )
    if (fewest := min(agent.units, control.units)) < _LEAST_UNITS:
        cautions.append(f"One group has {fewest:.0f} users so far, and each needs {_LEAST_UNITS}.")
    elif intervals.evidence(agent, control) < _LEAST_PURCHASES or not control.visits:
        cautions.append("There are too few purchases so far for an interval to hold.")
    return cautions


def _outlook(agent: Moments, control: Moments) -> tuple[float, float]:
    """`detectable` and `visits_needed`, if new users keep coming as they have."""
    gain, _, upper = intervals.difference(agent, control)
    purchases, growth = intervals.evidence(agent, control), 1.0
    error = (upper - gain) / intervals.standard_errors(purchases)
    for _ in range(20 if gain else 0):  # The interval widens a little with time, hence the loop.
        growth = max((intervals.standard_errors(purchases * growth) * error / gain) ** 2, 1)
    needed = (growth - 1) * (agent.visits + control.visits) if gain else math.inf
    return _ratio(upper - gain, abs(control.mean) or abs(agent.mean)), needed


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan


def _endless(value: float) -> Value:
    return Value(value, -math.inf, math.inf)
