"""Items that are missing from a stretch of the log, as they would be while sold out."""

from typing import NamedTuple

import numpy as np

from torch_mnlb.agents import Agent
from torch_mnlb.data.columns import listed
from torch_mnlb.data.evaluation.outcomes import Outcomes
from torch_mnlb.data.evaluation.replaying import Replay, replay
from torch_mnlb.data.evaluation.requests import Requests
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.tables import Codes, Vector

_FALSE_ALARMS, _SHORTEST, _MOST_NAMED = 1e-4, 0.05, 5


class Absence(NamedTuple):
    """`at_stake` is the revenue a round that the agent's model expects of the items meanwhile."""

    text: str
    at_stake: float


def absences(
    agent: Agent, requests: Requests, outcomes: Outcomes, replayed: Replay
) -> Absence | None:
    log = outcomes.log
    of_candidate, names = requests.records.table.labels(str(log.choices.layout.item))
    items = of_candidate[requests.logged][log.shown]
    start, end, count = _longest_gaps(items, _times(log)[log.rounds[log.shown]], len(names))
    by_chance = len(names) * (count + 1) * (1 - (end - start)) ** count
    absent = (end - start) * ((by_chance < _FALSE_ALARMS) & (end - start > _SHORTEST))
    if not absent.any():
        return None
    rewards = 1 if requests.records.rewards is None else requests.records.rewards
    sales = replayed.own.sales * rewards * replayed.shares[requests.of_candidate]
    earned, at_stake = np.bincount(of_candidate, sales, len(names)) * (absent > 0), 0.0
    if earned.sum() > 0:  # The agent would have offered something else in their place.
        without = replay(agent, requests, outcomes, available=absent[of_candidate] == 0)
        loss = (replayed.own.revenue - without.own.revenue) @ replayed.shares * outcomes.units
        at_stake = max(float(loss * np.average(absent, weights=earned)), 0.0)
    order = np.lexsort((-absent, -earned * absent))[: min(np.count_nonzero(absent), _MOST_NAMED)]
    named = ", ".join(f"{names[n]!r} from {start[n]:.0%} to {end[n]:.0%}" for n in order)
    text = f"{np.count_nonzero(absent)} item(s) are missing from a stretch of the log's rounds"
    return Absence(f"{text}, as if sold out or not yet listed: {named}.", at_stake)


def _times(log: ChoiceLog) -> Vector:
    """Each round's place from 0 to 1: by its key if that is one number, and else in the file."""
    keys, order = listed(log.choices.layout.round), np.arange(len(log))
    texts = log.choices.table.take(log.choices.first_rows).texts(keys[0]).tolist()
    if len(keys) == 1 and all(text.isascii() and text.isdigit() for text in texts):
        order = np.array(texts, float).argsort(kind="stable").argsort()
    return (order + 0.5) / len(log)


def _longest_gaps(items: Codes, times: Vector, count: int) -> tuple[Vector, Vector, Codes]:
    """For each item, when its longest time unseen starts and ends, and how often it was seen."""
    everyone = np.arange(count)
    owners = np.concatenate([everyone, items, everyone])
    moments = np.concatenate([np.zeros(count), times, np.ones(count)])
    order = np.lexsort((moments, owners))
    owners, moments, seen = owners[order], moments[order], np.bincount(items, minlength=count)
    longest = np.lexsort((np.diff(moments, append=0), owners))[(seen + 2).cumsum() - 1]
    return moments[longest], moments[longest + 1], seen
