"""The named groups of arrays that kernels take.

Kernels check no index. So a group of state names its buffers' dimensions, and `arrays.state_of`
declines buffers that do not have them. "runs" is the batch shape, flattened.
"""

from typing import Annotated, Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]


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

    weight: Annotated[Array, "runs", "size"]
    hessian: Annotated[Array, "runs", "size", "size"]
    root: Annotated[Array, "runs", "size", "size"]
    ridge: Annotated[Array, "size"]


class Descent(NamedTuple):
    """The settings of an `RSOMD`. A `norm_bound` of 0 is none."""

    step_size: float
    norm_bound: float
    forgetting: float
    pool: int


class Region(NamedTuple):
    """The state of a `CertifiedSet`."""

    weight: Annotated[Array, "runs", "size"]
    hessian: Annotated[Array, "runs", "size", "size"]
    linear: Annotated[Array, "runs", "size"]
    level: Annotated[Array, "runs"]
    root: Annotated[Array, "runs", "size", "size"]
    radius: Annotated[Array, "runs"]
    rejected: Annotated[Array, "runs"]


class Bounds(NamedTuple):
    """What a `CertifiedSet` assumes."""

    norm: float
    intercept: float


class Ring(NamedTuple):
    """The state of a `RecentRounds`."""

    differences: Annotated[Array, "places", "runs", "options", "size"]
    offsets: Annotated[Array, "places", "runs", "options"]
    weights: Annotated[Array, "places", "runs", "options"]
    anchors: Annotated[Array, "places", "runs", "size"]
    seen: Array


class Vetting(NamedTuple):
    """The guard's test, and room for its findings `[requests]`."""

    slack: float
    harmless: Array  # [runs]
    regret: Array
    overruled: Array


class Learners(NamedTuple):
    """The state of an `Ensemble`."""

    mean: Annotated[Array, "runs", "learners", "size"]
    root: Annotated[Array, "runs", "learners", "size", "size"]
    information: Annotated[Array, "runs", "learners", "size", "size"]
    pull: Annotated[Array, "runs", "learners", "size"]
    signal: Annotated[Array, "runs", "learners", 2]
    losses: Annotated[Array, "runs", "learners"]
    clock: Annotated[Array, "runs"]
    origin: Annotated[Array, "runs", "columns"]
    count: Annotated[Array, "runs"]  # type: ignore[assignment]
    moments: Annotated[Array, "runs", 3, "columns"]
    scored: Annotated[Array, "runs"]
    score_shift: Annotated[Array, "runs"]
    learners: Annotated[Array, 3, "learners"]


class Effects(NamedTuple):
    """The state of an `ItemEffects`."""

    evidence: Annotated[Array, "rows", "runs", "size", 3]
    sums: Annotated[Array, "runs", "size", 2]
