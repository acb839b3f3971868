"""The usual range of each feature and of the score, which gives its unit and tells wild values."""

import math
from typing import NamedTuple, TypeVar, Unpack

import torch
from torch import Tensor

from torch_mnlb._arrays import Array
from torch_mnlb._constants import CLIP, NO_LIMIT, SHARES_MEMORY, WILD
from torch_mnlb._state import Placement, Statistics
from torch_mnlb.model.terms import Terms

# A review casts a vote for each distinct value, up to a limit. It takes four reviews to overturn a
# range, so that one odd customer cannot.
_MOST_VOTES, FULL_SUPPORT = 6, 24
DEVIATIONS_A_MEDIAN = 1.48  # A normal's standard deviation, in median absolute deviations.
_RECENT_ROWS, _FEW_ROWS, _FEW_VALUES = 128, 8, 16
# A range is new if values spread this many times more widely, or are suddenly so much smaller.
_WIDER, _SMALLER = 4.0, 2.2
_LONGEST_MEMORY = 1e5
_Values = TypeVar("_Values", Tensor, Array)


class Revision(NamedTuple):
    """By column: whether its range is new, by what factor, and how far an old centre has moved."""

    restarted: Tensor
    had_varied: Tensor
    growth: Tensor
    moved: Tensor


class Ranges(Statistics):
    """Of `columns` `[..., d+1]`, which hold the measured `terms`, with NaN for what is unknown."""

    centre: Tensor  # The mean.
    spread: Tensor  # A robust standard deviation; 0 until the column has varied.
    limit: Tensor  # Where deviations from the centre are clipped.
    size: Tensor  # How large recent values were: their median's size plus their spread.
    support: Tensor  # Votes for the range, less those against.
    sums: Tensor  # [*batch_shape, 3, d+1]: of 1, the deviations, and their squares
    recent: Tensor  # [*batch_shape, rows, d+1], a ring of the latest offered items
    written: Tensor
    unusual: Tensor  # [*batch_shape, 2]: the recent shares of unknown and of clipped values

    def __init__(self, terms: Terms, **placement: Unpack[Placement]) -> None:
        super().__init__(**placement)
        self.terms, columns = terms, terms.size
        blank = self._zeros(columns)
        self._keep(centre=blank, spread=blank, limit=blank + NO_LIMIT, size=blank, support=blank)
        self._keep(sums=self._zeros(3, columns), unusual=self._zeros(2))
        # An impossible value stands for NaN, so that equal states compare as equal.
        self._keep(recent=self._zeros(_RECENT_ROWS, columns) + NO_LIMIT)
        self._keep(written=self._zeros(dtype=torch.long))

    @property
    def seen(self) -> Tensor:
        return self.sums[..., 0, :] > 0

    @property
    def variance(self) -> Tensor:
        return self.sums[..., 2, :] / self.sums[..., 0, :].clamp_min(1)

    def columns(self, features: Tensor, scores: Tensor | None, shown: Tensor) -> Tensor:
        """Features and score side by side, with NaN for what is unknown or not shown."""
        columns = self.terms.design(features.to(self.dtype), math.nan if scores is None else scores)
        return columns.masked_fill_(~shown.unsqueeze(-1), math.nan)

    def deviations(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """`columns` `[..., N, d+1]` less the centre: as they count, and what that leaves out."""
        given = (columns - self.centre.unsqueeze(-2)).nan_to_num(0)  # Unknown counts as the mean.
        usual = discounted(given, self.limit.unsqueeze(-2))
        return usual, given - usual

    def shares(self, columns: Tensor, shown: Tensor, scored: bool) -> Tensor:
        """The shares `[..., 2]` of unknown and of clipped values, among the items `shown`."""
        given = slice(None) if scored else self.terms.features
        flags = torch.stack([columns.isnan(), self.deviations(columns)[1] != 0], -1)[..., given, :]
        counts = (flags & shown[..., None, None]).sum((-2, -3)).to(self.dtype)
        return counts / (shown.sum(-1, keepdim=True) * flags.shape[-2]).clamp_min(1)

    def tally(self, shares: Tensor, earlier: Tensor) -> None:
        """Add the `shares` `[answers, *batch_shape, 2]` to the mean over so many `earlier` ones."""
        weight = len(shares) / (len(shares) + earlier.clamp_max(SHARES_MEMORY))
        self.unusual.lerp_(shares.mean(0), weight.unsqueeze(-1))

    def units(self) -> Tensor:
        """Each feature's prior precision, were the spread of a utility 1; 0 for a flat one.

        An indicator that is seldom on would get an absurdly wide prior, so its step is the floor.
        """
        variance, spread = (part[..., self.terms.features] for part in (self.variance, self.spread))
        varied = (spread > 0).sum(-1, keepdim=True)
        return torch.maximum(varied * variance, (spread / DEVIATIONS_A_MEDIAN) ** 2) * (spread > 0)

    def has_new_column(self, columns: Tensor) -> Tensor:
        """Whether a column is seen, or varies, for the first time."""
        differs = (columns != self.centre.unsqueeze(-2)) | ~self.seen.unsqueeze(-2)
        return ((differs & ~columns.isnan()).any(-2) & (self.spread == 0)).any(-1)

    def note(self, columns: Tensor) -> None:
        """Add offered items `[*batch_shape, n, d+1]`."""
        self.sums.add_(self._sums(columns))
        latest = columns[..., -_RECENT_ROWS:, :].nan_to_num(NO_LIMIT)
        self.written.add_(columns.shape[-2])
        places = self.written.unsqueeze(-1) + torch.arange(-latest.shape[-2], 0, device=self.device)
        self.recent.scatter_(-2, (places % _RECENT_ROWS).unsqueeze(-1).expand_as(latest), latest)

    def revise(self, upcoming: Tensor, due: Tensor, sample: Tensor | None = None) -> Revision:
        """For the learners that are `due`, from the recent items and those about to be learned."""
        before, seen, had_varied = self.centre.clone(), self.seen, self.spread > 0
        old_limit = self.limit.clone()
        window = self._window(upcoming, upcoming[..., :0, :] if sample is None else sample)
        middle, spread, count = _of_distinct_values(window)
        due, disagrees = due.unsqueeze(-1), self._disagrees(middle, spread, count)
        votes = count.clamp_max(_MOST_VOTES) * (count > 1) * due
        support = self.support + torch.where(disagrees, -votes, votes)
        restart = (due & ~seen & (count > 0)) | ((votes > 0) & disagrees & (support <= 0))
        growth = torch.where(restart & had_varied, spread / self.spread, 1)

        self.support.copy_(torch.where(restart, votes, support).clamp_max(FULL_SUPPORT))
        self.centre.copy_(torch.where(restart, middle, self.centre))
        self.set_spread(torch.where(restart, spread, self.spread), restart)
        self.sums.copy_(torch.where(restart.unsqueeze(-2), self._sums(window), self.sums))
        self.recentre(due)
        revised = restart | ((votes > 0) & ~disagrees)
        size = middle.nan_to_num(0).abs() + spread
        self.size.lerp_(size, torch.where(restart, 1, revised / 4).to(spread))
        spread = spread.maximum(self.variance.sqrt())
        self.set_spread(torch.where(revised, spread, self.spread), due)
        # Where the offered items understate the range, the others must not come to count as wild.
        # That is so once the agent has settled on a few, and always for scores, which chose them.
        is_understated = count < _FEW_VALUES
        is_understated[..., self.terms.score] = True
        self.limit.copy_(self.limit.maximum(old_limit * (is_understated & had_varied & ~restart)))
        # A constant that lies far from what the column then became was a placeholder.
        moved = self.centre - before
        continued = seen & ~(restart & had_varied) & (moved.abs() <= self.limit)
        return Revision(restart, had_varied, growth, moved * continued)

    def forget_scores(self, learners: Tensor) -> None:
        """As if these `learners` had never seen one."""
        blanks = dict.fromkeys(("centre", "spread", "size", "support", "sums"), 0.0)
        for name, blank in (blanks | {"limit": NO_LIMIT, "recent": NO_LIMIT}).items():
            self.get_buffer(name)[..., self.terms.score][learners] = blank

    def set_spread(self, spread: Tensor, limited: Tensor) -> None:
        self.spread.copy_(spread)
        limit = torch.where(spread > 0, CLIP * spread, NO_LIMIT)
        self.limit.copy_(limit.where(limited, self.limit))

    def recentre(self, due: Tensor) -> None:
        count, total, squares = self.sums.unbind(-2)
        shift, kept = total / count.clamp_min(1), (_LONGEST_MEMORY / count).clamp_max(1)
        sums = torch.stack([count, 0 * total, (squares - shift * total).relu()], -2)
        self.sums.copy_(torch.where(due.unsqueeze(-1), sums * kept.unsqueeze(-2), self.sums))
        self.centre.add_(shift * due)

    def _window(self, upcoming: Tensor, sample: Tensor) -> Tensor:
        """The rows that a revision goes by, which are offered items as a rule.

        Those can be much alike, as the first and dearest ones are. All others then look wild, and
        would never be offered. So a `sample` of the candidates joins in where most of it is
        clipped. Unless the offered items are too, all but a few make way, lest they outvote it.
        """
        is_missed = self._is_mostly_clipped(sample)
        is_narrow = is_missed & ~self._is_mostly_clipped(upcoming)
        is_missed[..., 0, self.terms.features] |= ~self.seen[..., self.terms.features]
        constant = self.centre.where(self.seen & (self.spread == 0), math.nan).unsqueeze(-2)
        few, rest = upcoming[..., :_FEW_ROWS, :], upcoming[..., _FEW_ROWS:, :]
        others = torch.cat([self.recent.where(self.recent < NO_LIMIT, math.nan), rest], -2)
        others = others.masked_fill(is_narrow, math.nan)
        return torch.cat([constant, others, sample.where(is_missed, math.nan), few], -2)

    def _is_mostly_clipped(self, rows: Tensor) -> Tensor:
        clipped, known = self.deviations(rows)[1] != 0, ~rows.isnan()
        return 2 * clipped.sum(-2, keepdim=True) > known.sum(-2, keepdim=True)

    def _disagrees(self, middle: Tensor, spread: Tensor, count: Tensor) -> Tensor:
        # Few values may be small by chance.
        smaller = (middle.abs() + spread) * _SMALLER * (1 + 64 / count**2) < self.size
        elsewhere = (middle - self.centre).abs() > CLIP * self.spread
        return smaller | elsewhere | (spread > _WIDER * self.spread)

    def _sums(self, columns: Tensor) -> Tensor:
        """Of the values that are neither unknown nor clipped."""
        given = columns - self.centre.unsqueeze(-2)
        counted = given.abs() <= self.limit.unsqueeze(-2)
        usual = given.where(counted, 0)
        return torch.stack([counted.to(usual), usual, usual.square()], -3).sum(-2)


def needs_sample(clipped_share: _Values, columns: int, is_new: bool) -> _Values:
    """Whether an offer carries a `sample`: at first, and if most of a column may be clipped."""
    return (2 * clipped_share * columns > 1) | is_new


def discounted(deviations: Tensor, limit: Tensor) -> Tensor:
    """Beyond the limit, the wilder a value is the less it counts (Hampel's function)."""
    most = ((WILD * limit - deviations.abs()) / (WILD - 1)).relu()
    return deviations.where(deviations.abs() <= limit, most.copysign(deviations))


def _of_distinct_values(window: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's median, spread and count.

    Only distinct values count, so that a frequent placeholder does not shift the median, and a rare
    indicator has a spread.
    """
    values = window.mT.sort().values
    values[..., 1:].masked_fill_(values[..., 1:] == values[..., :-1], math.nan)
    count = (~values.isnan()).sum(-1, keepdim=True)
    # CUDA refuses `nanmedian` in deterministic mode. Sorting puts NaN last.
    middle = values.sort().values.gather(-1, (count - 1).clamp_min(0) // 2).squeeze(-1)
    distances = (values - middle.unsqueeze(-1)).abs()
    distances = distances.where(distances > 0, math.inf).sort().values
    places = (count - 2).clamp_min(0) * count.new_tensor([5, 9]) // 10
    typical, far = distances.gather(-1, places).nan_to_num(0, 0).unbind(-1)
    # Many distinct values far out are a second kind of item, such as flights among bus fares.
    spread = torch.maximum(DEVIATIONS_A_MEDIAN * typical, far / 2)
    return middle, spread, count.squeeze(-1).to(middle)
