"""The named groups of arrays that kernels take.

Kernels check no index. So a group of state names its buffers' types and dimensions, and
`arrays.state_of` declines buffers that do not have them.
"runs" is the batch shape, flattened.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Whole = NDArray[np.int64]
Flags = NDArray[np.bool_]


class Requests(NamedTuple):
    """The runs take turns along the first axis. An argument that was left out is empty."""

    features: Array  # [requests, N, d]
    rewards: Array  # [requests, N]
    mask: Array


class Offers(NamedTuple):
    items: Array  # [requests, K]
    features: Array  # [requests, K, d]


class Answers(NamedTuple):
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


class Learners(NamedTuple):
    """The state of an `Ensemble`."""

    mean: Annotated[Floats, "runs", "learners", "size"]
    root: Annotated[Floats, "runs", "learners", "size", "size"]
    information: Annotated[Floats, "runs", "learners", "size", "size"]
    pull: Annotated[Floats, "runs", "learners", "size"]
    signal: Annotated[Floats, "runs", "learners", 2]
    losses: Annotated[Floats, "runs", "learners"]
    clock: Annotated[Floats, "runs"]
    origin: Annotated[Floats, "runs", "columns"]
    count: Annotated[Floats, "runs"]  # type: ignore[assignment]
    moments: Annotated[Floats, "runs", 3, "columns"]
    scored: Annotated[Flags, "runs"]
    score_shift: Annotated[Floats, "runs"]
    learners: Annotated[Floats, 3, "learners"]


class Effects(NamedTuple):
    """The state of an `ItemEffects`."""

    evidence: Annotated[Floats, "rows", "runs", "size", 3]
    sums: Annotated[Floats, "runs", "size", 2]
