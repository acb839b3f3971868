"""The named groups of arrays that kernels take.

Kernels check no index. So a group of state names its buffers' types and dimensions, and
`arrays.state_of` declines buffers that do not have them.
"runs" is the batch shape, flattened.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_mnlb._arrays import Array
from torch_mnlb._constants import BANDS
from torch_mnlb.model.terms import Terms

Floats = NDArray[np.float64]
Whole = NDArray[np.int64]
Flags = NDArray[np.bool_]


class RequestArrays(NamedTuple):
    """The runs take turns along the first axis. An argument that was left out is empty."""

    features: Array  # [requests, N, d]
    rewards: Array  # [requests, N]
    mask: Array


class Limits(NamedTuple):
    """Business rules."""

    categories: Array  # [requests, N], or empty
    required: Array  # [requests, N], or empty
    capped: Array  # The categories that have `caps` of their own, in order.
    caps: Array
    other_cap: int  # The cap of the other categories, or -1 if there must be none.
    fill: bool
    outside: float  # The outside option's attraction, 1 or 0.


class Allowed(NamedTuple):
    """What one request may offer. Of equal `ids`, if there are any, only one."""

    categories: Array  # [N], or empty
    required: Array
    ids: Array
    capped: Array
    caps: Array
    other_cap: int
    fill: bool
    outside: float


class Offers(NamedTuple):
    """Several draws for each request serve only to count how often an item is offered."""

    items: Array  # [requests, draws, K]
    features: Array  # [requests, K, d]


class AnswerArrays(NamedTuple):
    features: Array  # [offers, K, d]
    items: Array  # [offers, K]
    choice: Array  # [offers]
    outside_option: bool


class Gaussian(NamedTuple):
    """The state of an `RSOMD`."""

    weight: Annotated[Floats, "runs", "size"]
    hessian: Annotated[Floats, "runs", "size", "size"]
    root: Annotated[Floats, "runs", "size", "size"]
    ridge: Annotated[Floats, "size"]


class Descent(NamedTuple):
    """The settings of an `RSOMD`. A `norm_bound` of 0 is none."""

    step_size: float
    norm_bound: float
    forgetting: float
    pool: int


class Region(NamedTuple):
    """The state of a `CertifiedSet`."""

    weight: Annotated[Floats, "runs", "size"]
    hessian: Annotated[Floats, "runs", "size", "size"]
    linear: Annotated[Floats, "runs", "size"]
    level: Annotated[Floats, "runs"]
    root: Annotated[Floats, "runs", "size", "size"]
    radius: Annotated[Floats, "runs"]
    rejected: Annotated[Flags, "runs"]


class Bounds(NamedTuple):
    """What a `CertifiedSet` assumes."""

    norm: float
    intercept: float


class Ring(NamedTuple):
    """The state of a `RecentRounds`."""

    differences: Annotated[Floats, "places", "runs", "options", "size"]
    offsets: Annotated[Floats, "places", "runs", "options"]
    weights: Annotated[Floats, "places", "runs", "options"]
    anchors: Annotated[Floats, "places", "runs", "size"]
    seen: Annotated[Whole, 1]


class Vetting(NamedTuple):
    """The guard's test, and room for its findings `[requests]`."""

    slack: float
    harmless: Array  # [runs]
    regret: Array
    overruled: Array


class FilterState(NamedTuple):
    """The state of a `Filter`."""

    mean: Annotated[Floats, "runs", "size"]
    root: Annotated[Floats, "runs", "size", "size"]
    prior: Annotated[Floats, "runs", "size"]
    momentum: Annotated[Floats, "runs", "size"]
    variances: Annotated[Floats, "runs", 2]
    tastes: Annotated[Floats, "runs", "columns"]
    rates: Annotated[Floats, "runs", 2]
    alarms: Annotated[Floats, "runs", 3, 2]
    odds: Annotated[Floats, "runs"]
    clock: Annotated[Floats, "runs"]
    memory: Annotated[Floats, "runs"]
    answers: Annotated[Floats, "runs"]
    wait: Annotated[Floats, "runs"]
    droughts: Annotated[Floats, "runs", BANDS]


class ReaderState(NamedTuple):
    """The state of a `ScoreReader`."""

    reading: Annotated[Floats, "runs", 10]
    recent: Annotated[Floats, "runs", "requests", 3]
    counts: Annotated[Whole, "runs", 3]


class RangesState(NamedTuple):
    """The state of a `Ranges`."""

    centre: Annotated[Floats, "runs", "size"]
    spread: Annotated[Floats, "runs", "size"]
    limit: Annotated[Floats, "runs", "size"]
    sums: Annotated[Floats, "runs", 3, "size"]
    recent: Annotated[Floats, "runs", "rows", "size"]
    written: Annotated[Whole, "runs"]
    unusual: Annotated[Floats, "runs", 2]


class TableState(NamedTuple):
    """The state of an `IdTable`."""

    evidence: Annotated[Floats, "rows", "runs", "width"]
    touched: Annotated[Whole, "rows"]
    ids: Annotated[Whole, "rows"]


class TermPlaces(NamedTuple):
    """`model.terms` as numbers. The features come first, and `slots` is the second slot's place."""

    score: int
    score_level: int
    slots: int
    later_slots: int
    similarity: int
    favourite: int
    level: int
    score_column: int  # The score's place among the measured terms.
    own_level: int  # Among the personal terms.
    explored: Array

    @classmethod
    def of(cls, terms: Terms) -> "TermPlaces":
        slots = terms.slots.start, terms.widths["slots"]
        places = terms.score, terms.score_level, *slots, terms.similarity, terms.favourite.start
        others = terms.measured.score, terms.personal.level
        return cls(*places, terms.level, *others, np.array(terms.places_of(terms.explored)))


class AdaptiveState(NamedTuple):
    """All that an `Adaptive` knows."""

    places: TermPlaces
    belief: FilterState
    columns: RangesState
    reading: Array
    items: Array
    users: Array
    pairs: Array


class AnswerBatch(NamedTuple):
    """Checked answers, as `Adaptive` learns them."""

    columns: Array  # [offers, K, d+1]
    items: Array  # [offers, K]
    rows: Array  # [offers, K], of the ids in their table; or empty
    users: Array  # [offers, 1], likewise
    pairs: Array  # [offers, K], likewise
    groups: Array  # [offers, K], or empty
    wild_rewards: Array  # [offers, K], or empty
    deciles: Array  # [offers, 3], of their requests' scores; empty with no scores
    slots: Array  # [offers]: the chosen option, which is K for nothing
    unusual: Array  # [offers, 2]: their requests' shares of unknown and clipped values; or empty
    outside_option: bool
