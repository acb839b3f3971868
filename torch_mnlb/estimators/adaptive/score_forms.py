"""What form an existing model's scores have, judged by their deciles within some requests."""

import math
from collections.abc import Sequence
from statistics import fmean, median_low
from typing import NamedTuple

from torch_mnlb._constants import (
    LARGEST_LOGIT,
    LOGITS,
    NEAREST_TO_ONE,
    NO_LIMIT,
    OTHER,
    PROBABILITIES,
    RANKS,
    SKEWED,
    WIDEST_LOGITS,
)

Deciles = Sequence[Sequence[float]]  # For each request, its first, fifth and ninth.

_DEVIATIONS = 2.56  # A normal's outer deciles lie so many standard deviations apart.
_CLEARLY_STRAIGHTER = 0.15  # In Bowley's skewness, which runs from -1 to 1.
_SURPRISING_LEVEL = 1.5
# Scores that spread as utilities do keep their size. Others are scaled to a cautious spread.
_PLAUSIBLE_SPREADS, _CAUTIOUS_SPREAD = (0.25, 3.0), 0.3


class Reading(NamedTuple):
    """A score s counts as the logit gain·(link(s) - origin), until answers correct its weight.

    Attributes:
        form: decides the link, which is the logit, the logarithm, or none.
        floor: under a logarithm, smaller scores count as this.
        middle: the link of the median score from which a request's level is measured.
        usual, within, between: of the links of the `requests` that were read, the usual median,
            the spread within a request, and the spread of the medians.
        level: the learner's, when the scores last looked just like those.
    """

    form: float = LOGITS
    gain: float = 1.0
    origin: float = 0.0
    floor: float = 1.0
    middle: float = NO_LIMIT
    usual: float = 0.0
    within: float = 0.0
    between: float = 0.0
    requests: float = 0
    level: float = 0.0

    def link(self, score: float) -> float:
        if self.form not in (PROBABILITIES, SKEWED):
            return score
        rest = max(1 - score, NEAREST_TO_ONE) if self.form == PROBABILITIES else 1
        return math.log(max(score, self.floor) / rest)

    def measured(self, requests: Deciles) -> "Reading":
        """The same reading, with the figures of these requests."""
        usual = median_low(self.link(middle) for _, middle, _ in requests)
        between = 1.48 * median_low(abs(self.link(middle) - usual) for _, middle, _ in requests)
        width = median_low(self.link(high) - self.link(low) for low, _, high in requests)
        middle = usual if self.middle >= NO_LIMIT else self.middle
        return Reading(
            *self[:4], middle, usual, width / _DEVIATIONS, between, len(requests), self.level
        )


def reading_of(requests: Deciles, present: Reading | None = None) -> Reading:
    """Where two links suit about as well, the `present` one stays."""
    if not requests:
        return Reading()
    low, middle, high = map(median_low, zip(*requests, strict=True))
    found = _straightest(requests, present).measured(requests)
    is_ranked = all(x % 1 == 0 for x in (low, middle, high)) and high > 5
    is_ranked &= 0 <= low <= high / 8 + 1.5 and abs(low + high - 2 * middle) <= 2 + high / 10
    spread = found.within or found.between
    if found.form == OTHER and is_ranked:  # The first rank is taken to be the best.
        return found._replace(form=RANKS, gain=-_CAUTIOUS_SPREAD / spread, origin=found.usual)
    if found.form == OTHER and low < 0 and (low < -1 or high > 1):
        found = found._replace(form=LOGITS)
    if found.form in (LOGITS, PROBABILITIES):
        keeps_size = spread * _DEVIATIONS <= WIDEST_LOGITS
    else:
        keeps_size = not spread or _PLAUSIBLE_SPREADS[0] <= spread <= _PLAUSIBLE_SPREADS[1]
    if not keeps_size:
        form = OTHER if found.form == LOGITS else found.form
        return found._replace(form=form, gain=_CAUTIOUS_SPREAD / spread, origin=found.usual)
    is_far = found.form == SKEWED or abs(found.usual) > LARGEST_LOGIT
    return found._replace(origin=found.usual if is_far else 0.0)


def has_new_link(old: Reading, new: Reading) -> bool:
    return old.form != new.form and not {old.form, new.form} <= {LOGITS, RANKS, OTHER}


def has_new_range(old: Reading, new: Reading) -> bool:
    """Scores move with the seasons, so a small change counts only if purchases contradict it."""
    if (old.form == RANKS) != (new.form == RANKS):
        return True
    is_surprising = abs(new.level - old.level) > _SURPRISING_LEVEL
    return not is_alike(old, new) if is_surprising else not is_alike(old, new, 3.0, 6.0)


def is_alike(old: Reading, new: Reading, factor: float = 1.3, deviations: float = 0.5) -> bool:
    """Whether the spreads agree within a `factor`, and the medians within so many `deviations`."""
    narrower, wider = sorted([old.within, new.within])
    reach = deviations * (wider + max(old.between, new.between))
    return wider <= factor * narrower and abs(new.usual - old.usual) <= reach


def _straightest(requests: Deciles, present: Reading | None) -> Reading:
    """Utilities spread about evenly to both sides, so take the link under which the scores do."""
    low, middle, high = map(median_low, zip(*requests, strict=True))
    if low < 0 or high <= 0:
        return Reading(OTHER)
    floor = min(x for request in requests for x in request if x > 0) / 30
    handicaps: dict[float, float] = {OTHER: 0.0, SKEWED: _CLEARLY_STRAIGHTER}
    if high <= 1:  # Few scores are this small, other than chances of buying.
        handicaps[PROBABILITIES] = _CLEARLY_STRAIGHTER * (-1 if middle < 0.1 else 0.7)
    if present is not None and present.requests:
        own = present.form if present.form in (PROBABILITIES, SKEWED) else OTHER
        handicaps = {
            k: (_CLEARLY_STRAIGHTER + max(v, 0) / 2) * (k != own) for k, v in handicaps.items()
        }
    readings = [Reading(form, floor=floor) for form in handicaps]
    return min(readings, key=lambda r: abs(_skewness(r, requests)) + handicaps[r.form])


def _skewness(reading: Reading, requests: Deciles) -> float:
    linked = (map(reading.link, request) for request in requests)
    each = [(low + high - 2 * mid) / (high - low) for low, mid, high in linked if high > low]
    return fmean(each) if each else 0.0
