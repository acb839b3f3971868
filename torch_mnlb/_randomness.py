"""Random draws that depend on a seed alone, and never on torch's global generators."""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._state import Statistics

_DISTRIBUTED = torch.distributed.is_available()


def seeded_generator(*keys: int | str) -> torch.Generator:
    """A CPU generator that depends on `keys` alone, so that draws agree on every device."""
    return torch.Generator().manual_seed(_hashed(*keys))


def _hashed(*keys: int | float | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=7).digest())


def seed_of_draw(seed: float, draws: float, *purpose: str) -> int:
    """Replicas share their `seed` and their count of `draws`, so the rank tells them apart."""
    is_replica = _DISTRIBUTED and torch.distributed.is_initialized()
    return _hashed(seed, draws, torch.distributed.get_rank() if is_replica else 0, *purpose)


def standard_normal(
    generator: torch.Generator | None, shape: Sequence[int], like: Tensor
) -> Tensor:
    """Drawn on the CPU, and returned in the precision and on the device of `like`."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


class RandomSource(Statistics):
    """A generator whose whole state is a seed and a count of draws."""

    seed: Tensor
    draws: Tensor

    def __init__(self, seed: int, device: torch.device) -> None:
        super().__init__(device=device)
        self._keep(seed=self._counter(checks.integer("seed", seed, 0)), draws=self._counter())

    def peek(self, *purpose: str) -> torch.Generator:
        """For the next draw. With a `purpose`, other draws, which also change as this advances."""
        seed, draws = checks.read(self.seed, self.draws)
        return torch.Generator().manual_seed(seed_of_draw(seed, draws, *purpose))

    def reseed(self, seed: int) -> None:
        self.seed.fill_(seed)
        self.draws.zero_()


def random_source(agent: nn.Module) -> RandomSource | None:
    """Where the agent's random draws come from, if it makes any."""
    return next((part for part in agent.modules() if isinstance(part, RandomSource)), None)
