"""How each learner turns an existing model's scores into logits, and notices another model's."""

from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb import _constants as constants, _linalg as linalg
from torch_mnlb._constants import NO_LIMIT
from torch_mnlb._state import Placement, Statistics
from torch_mnlb.estimators.adaptive.score_forms import (
    Deciles,
    Reading,
    has_new_link,
    has_new_range,
    is_alike,
    reading_of,
)

RECENT_REQUESTS = 32
_CHECKS_TO_OVERTURN = 3  # A short fault in a feed must not undo what was learned.


def field(readings: Tensor, name: str) -> Tensor:
    """`[..., 1]`, of `readings` `[..., fields]` that are laid out as `Reading`."""
    return readings[..., Reading._fields.index(name), None]


def linked(readings: Tensor, scores: Tensor) -> Tensor:
    """`Reading.link`, for `scores` `[..., N]`."""
    form = field(readings, "form")
    rest = (
        (1 - scores).clamp_min(constants.NEAREST_TO_ONE).where(form == constants.PROBABILITIES, 1)
    )
    is_bent = (form == constants.PROBABILITIES) | (form == constants.SKEWED)
    return torch.where(is_bent, (scores.maximum(field(readings, "floor")) / rest).log(), scores)


def as_logits(readings: Tensor, scores: Tensor) -> Tensor:
    return field(readings, "gain") * (linked(readings, scores) - field(readings, "origin"))


def level_of(readings: Tensor, deciles: Tensor) -> Tensor:
    """How far the median of each request lies above the usual one, `[..., 1]` in logits."""
    median, middle = deciles[..., 1:2].to(readings), field(readings, "middle")
    level = field(readings, "gain") * (linked(readings, median) - middle)
    return level.where(median.maximum(middle) <= constants.MAX_MAGNITUDE, 0)


class ScoreReader(Statistics):
    """A `Reading` for each learner, and the deciles of the latest requests, which check it."""

    reading: Tensor  # [*batch_shape, fields]
    recent: Tensor  # [*batch_shape, requests, 3], a ring
    counts: Tensor  # [*batch_shape, 3]: requests so far, where the next check is, failed checks
    expects_logits = False  # Where the form is known, only the level of a request is measured.

    def __init__(self, **placement: Unpack[Placement]) -> None:
        super().__init__(**placement)
        blank = self._zeros(1)
        self._keep(reading=blank + blank.new_tensor(Reading()))
        self._keep(recent=self._zeros(RECENT_REQUESTS, 3) + NO_LIMIT)
        self._keep(counts=self._zeros(3, dtype=torch.long))

    @property
    def is_calibrated(self) -> Tensor:
        """Whether the scores are taken to be chances of buying, or their logits."""
        form, gain, origin = (field(self.reading, n)[..., 0] for n in ("form", "gain", "origin"))
        return (form <= constants.PROBABILITIES) & (gain == 1) & (origin == 0)

    def trust_spread(self) -> Tensor:
        """The prior standard deviation of the weight of the scores, as they are read."""
        spread = field(self.reading, "within")[..., 0] * field(self.reading, "gain")[..., 0].abs()
        floor = torch.where(self.is_calibrated, *constants.TRUST_FLOORS).to(spread)
        floor *= not self.expects_logits
        return (floor / spread).nan_to_num(0, 0).clamp_min(constants.TRUST_SPREAD)

    def for_requests(self, deciles: Tensor, scored: Tensor) -> Tensor:
        """A learner that has not yet been `scored` reads each request by its own deciles."""
        if self.expects_logits or scored.all():
            return self.reading
        own = [reading_of(_known([request])) for request in deciles.reshape(-1, 3).tolist()]
        each = self.reading.new_tensor(own).view(*deciles.shape[:-1], len(Reading._fields))
        return torch.where(scored.unsqueeze(-1), self.reading, each)

    def note(self, deciles: Tensor) -> bool:
        """Add `[requests, *batch_shape, 3]`, and say whether a check is due."""
        latest, written = deciles[-RECENT_REQUESTS:].movedim(0, -2), self.counts[..., :1]
        written += len(deciles)
        places = written + torch.arange(-latest.shape[-2], 0, device=self.device)
        places = (places % RECENT_REQUESTS).unsqueeze(-1).expand_as(latest)
        self.recent.scatter_(-2, places, latest.to(self.recent))
        return bool((written >= self.counts[..., 1:2]).any())

    def check(self, scored: Tensor, answers: Tensor, level: Tensor) -> Tensor:
        """Read the recent requests anew. Returns the learners whose old reading no longer holds."""
        if self.expects_logits:
            self._measure_the_level()
            return torch.zeros_like(scored)
        parts = self.reading, self.recent, self.counts, scored, answers, level
        by_learner = (part.reshape(-1, *part.shape[scored.dim() :]).tolist() for part in parts)
        readings, counts, overturned = [], [], []
        for stored, recent, (written, _, failed), is_scored, age, now in zip(
            *by_learner, strict=True
        ):
            old = Reading(*stored)
            is_young = age < constants.YOUNG and old.requests > 0
            kept, other = _checked(old, _known(recent), is_scored, is_young, now)
            failed = 0 if other is None else failed + 1
            overturned.append(failed >= (1 if is_young else _CHECKS_TO_OVERTURN))
            readings.append(other if overturned[-1] else kept)
            due = written + min(written // 2 + 1, constants.LONGEST_GAP)
            counts.append([written, due, 0 if overturned[-1] else failed])
        self.reading.copy_(self.reading.new_tensor(readings).view_as(self.reading))
        self.counts.copy_(self.counts.new_tensor(counts).view_as(self.counts))
        return scored.new_tensor(overturned).view_as(scored)

    def _measure_the_level(self) -> None:
        middle, usual = field(self.reading, "middle"), self.recent[..., 1]
        usual = linalg.deciles(usual.where(usual < NO_LIMIT, torch.nan))[..., 1:2]
        middle.copy_(middle.where(middle <= constants.MAX_MAGNITUDE, usual))
        self.counts[..., 1] = 2**62


def _checked(
    old: Reading, requests: Deciles, is_scored: bool, is_young: bool, level: float
) -> tuple[Reading, Reading | None]:
    """The reading brought up to date, and the other one that the `requests` call for, if any."""
    new = reading_of(requests, old if is_scored else None)._replace(level=level)
    if not is_scored or not requests:
        return old if is_scored else new, None
    # A fitted agent has seen only the offered items, whose range is another.
    is_settled = old.requests >= RECENT_REQUESTS
    if has_new_link(old, new) or ((is_settled or is_young) and has_new_range(old, new)):
        return old, new
    if not is_settled:
        old = old.measured(requests)
        old = old._replace(form=new.form) if old.requests >= RECENT_REQUESTS else old
    return old._replace(level=level) if is_alike(old, new) else old, None


def _known(requests: Deciles) -> Deciles:
    return [request for request in requests if request[0] <= constants.MAX_MAGNITUDE]
