"""What an environment is: a function from a seed and a block number to rounds."""

from collections.abc import Sequence
from typing import NamedTuple, NotRequired, TypedDict, Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._randomness import seeded_generator

# Rounds are drawn and scored this many at a time. Changing it changes every seeded result.
BLOCK = 25

Units = float | Sequence[float] | None  # What to multiply each feature by.


class Block(NamedTuple):
    """`BLOCK` rounds of all runs. Every tensor starts with `[BLOCK, runs]`."""

    features: Tensor  # [..., N, d]
    utilities: Tensor  # [..., N], the truth, which agents never see
    rewards: Tensor | None = None
    context: Tensor | None = None
    weight: Tensor | None = None  # The true weights, where utilities are linear in the features.
    scores: Tensor | None = None  # [..., N], an existing model's logits
    ids: Tensor | None = None  # [..., N]
    user: Tensor | None = None  # [...]
    groups: Tensor | None = None  # [..., N]


class Runs(TypedDict):
    """What every environment is told."""

    runs: int
    seed: int
    capacity: NotRequired[int]


class Common(Runs, total=False):
    candidates: int


class Environment:
    """A subclass sets `dim` and `norm_bound`, and defines `draw`.

    It keeps no state between rounds and draws on the CPU, so that every agent, device and resumed
    run meets the same customers.
    """

    dim: int
    norm_bound: float | None = None
    context_dim = 0
    has_intercept = True  # Agents whose config leaves it open then learn a base rate.
    positions: Tensor | None = None  # [K], what each slot adds to the utility of its item
    similarity = 0.0  # How alike the items of one of a block's `groups` are.
    ranking_length = 1  # A customer who picks an item goes on to rank so many in all.

    def __init__(self, *, runs: int, seed: int, candidates: int = 50, capacity: int = 5) -> None:
        self.runs = checks.integer("runs", runs)
        self.seed = checks.integer("seed", seed, 0)
        self.candidates = checks.integer("env.candidates", candidates)
        self.capacity = checks.integer("env.capacity", capacity)

    @property
    def feature_names(self) -> Sequence[str]:
        return [f"x{index + 1}" for index in range(self.dim)]

    @property
    def facts(self) -> dict[str, float]:
        """Figures about the environment itself, for the summary."""
        return {}

    def block(self, number: int) -> Block:
        return self.draw(self.seeded("rounds", number), number * BLOCK)

    def appeal(self, number: int, block: Block) -> Tensor:
        """Utilities plus Gumbel noise, `[BLOCK, runs, N+1]`, for `picked`.

        The noise belongs to items, not slots, so agents that agree get the same answer.
        """
        draws = uniform(self.seeded("choices", number), BLOCK, self.runs, self.candidates + 1)
        noise = -(-draws.clamp_min(1e-300).log()).log()
        return noise + torch.nn.functional.pad(block.utilities, (0, 1))

    def draw(self, generator: torch.Generator, start: int) -> Block:
        """The `BLOCK` rounds from round `start` on, with all their chance from `generator`."""
        raise NotImplementedError

    def sample_candidates(self, generator: torch.Generator, pool: int | Tensor) -> Tensor:
        """Distinct candidates `[BLOCK, runs, N]` out of `pool`, by Floyd's algorithm."""
        draws = uniform(generator, self.candidates, BLOCK, self.runs)
        picked = torch.empty_like(draws, dtype=torch.long)
        for slot, draw in enumerate(draws):
            last = torch.as_tensor(pool - self.candidates + slot)
            guess = (draw * (last + 1)).long()
            picked[slot] = torch.where((picked[:slot] == guess).any(0), last, guess)
        # Floyd's order is not random, and ties between items go to the first.
        return picked.gather(0, uniform(generator, *draws.shape).argsort(0)).movedim(0, -1)

    def check_units(self, feature_scale: Units) -> Tensor | None:
        """The factors `[d]` for `in_units`, from one number or one for each feature."""
        if feature_scale is None:
            return None
        given = feature_scale if isinstance(feature_scale, Sequence) else [feature_scale] * self.dim
        if len(given) != self.dim:
            raise ValueError(f"env.feature_scale must be 1 or {self.dim} numbers, got {len(given)}")
        factors = [checks.positive("env.feature_scale", factor) for factor in given]
        return torch.tensor(factors, dtype=torch.float64)

    def seeded(self, *purpose: str | int) -> torch.Generator:
        """A generator that depends on the seed and `purpose` alone, for what outlasts a block."""
        return seeded_generator("environment", self.seed, *purpose)


class CatalogueEnvironment(Environment):
    """Candidates are rows of `table`, which an encoder may compute from `catalogue`."""

    table: Tensor
    catalogue: dict[str, Tensor | list[str]]

    def __init__(self, norm_bound: float = 10.0, **common: Unpack[Common]) -> None:
        super().__init__(**common)
        self.norm_bound = norm_bound  # Agents get this bound, though the truth is not linear.

    def use_features(self, features: Tensor) -> None:
        """Describe the catalogue by `features`, and a constant."""
        self.table = torch.nn.functional.pad(features.double(), (0, 1), value=1.0)
        self.dim = self.table.shape[-1]


def in_units(block: Block, factors: Tensor | None) -> Block:
    """The same customers, with each feature multiplied by its factor."""
    if factors is None:
        return block
    weight = None if block.weight is None else block.weight / factors
    return block._replace(features=block.features * factors, weight=weight)


def picked(items: Tensor, appeal: Tensor, positions: Tensor | None = None) -> Tensor:
    """The choice among `items` and nothing: the most appealing, which follows the MNL model."""
    options, shown = _options(items, appeal, positions)
    return options.gather(-1, shown.argmax(-1, keepdim=True)).squeeze(-1)


def ranked(
    items: Tensor, appeal: Tensor, positions: Tensor | None, choice: Tensor, length: int
) -> Tensor:
    """The `length` most appealing items in order, or none where the `choice` was nothing."""
    order = _options(items, appeal, positions)[1][..., :-1].masked_fill(items < 0, -torch.inf)
    best = items.gather(-1, order.argsort(-1, descending=True)[..., :length])
    return best.masked_fill(choice.unsqueeze(-1) < 0, -1)


def _options(items: Tensor, appeal: Tensor, positions: Tensor | None) -> tuple[Tensor, Tensor]:
    options = torch.nn.functional.pad(items, (0, 1), value=-1)
    shown = appeal.gather(-1, options % appeal.shape[-1])
    if positions is not None:
        shown[..., :-1] += positions * (items >= 0)
    return options, shown


def uniform(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    # Single precision draws several times faster, and is as random.
    return torch.randn(shape, generator=generator, dtype=torch.float32).double()


def on_sphere(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.nn.functional.normalize(normal(generator, *shape), dim=-1)


def in_ball(generator: torch.Generator, *shape: int) -> Tensor:
    return on_sphere(generator, *shape) * uniform(generator, *shape[:-1], 1) ** (1 / shape[-1])
