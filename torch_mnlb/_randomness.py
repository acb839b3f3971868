"""Random draws that depend on a seed alone, and never on torch's global generators."""

import hashlib
import threading
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._arrays import Array
from torch_mnlb._state import Statistics


def seeded_generator(*keys: int | str) -> torch.Generator:
    """A CPU generator that depends on `keys` alone, so that draws agree on every device."""
    return torch.Generator().manual_seed(_hashed(*keys))


def _hashed(*keys: int | float | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=7).digest())


class _Spare(threading.local):
    """A generator for each thread to reseed, which is cheaper than making one."""

    def __init__(self) -> None:
        self.generator = torch.Generator()


_SPARE, _DISTRIBUTED = _Spare(), torch.distributed.is_available()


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
        return torch.Generator().manual_seed(self._next_seed(*purpose))

    def _next_seed(self, *purpose: str) -> int:
        # Replicas share their state, and must still explore differently.
        rank = (
            torch.distributed.get_rank()
            if _DISTRIBUTED and torch.distributed.is_initialized()
            else 0
        )
        seed, draws = (
            (self.scalar("seed").item(), self.scalar("draws").item())
            if self.on_cpu
            else checks.read(self.seed, self.draws)
        )
        return _hashed(seed, draws, rank, *purpose)

    def normal_array(self, shape: Sequence[int], dtype: type[np.generic], *purpose: str) -> Array:
        """What `standard_normal` draws from `peek`, for a kernel."""
        generator = _SPARE.generator.manual_seed(self._next_seed(*purpose))
        values = np.empty(shape, dtype)
        torch.from_numpy(values).normal_(generator=generator)
        return values

    def reseed(self, seed: int) -> None:
        self.seed.fill_(seed)
        self.draws.zero_()

    def advance(self, draws: int = 1) -> None:
        self.add_to("draws", draws)
