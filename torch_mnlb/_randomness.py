"""Random draws that depend on a seed alone, and never on torch's global generators."""

import functools
import hashlib
import os
import secrets
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from torch_mnlb import _checks as checks
from torch_mnlb._state import Statistics

_DISTRIBUTED = torch.distributed.is_available()
_IMPORTED = secrets.randbits(62)  # Processes in different containers may have the same id.


def seeded_generator(*keys: int | str) -> torch.Generator:
    """A CPU generator that depends on `keys` alone, so that draws agree on every device."""
    return torch.Generator().manual_seed(_hashed(*keys))


def _hashed(*keys: int | float | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=7).digest())


def standard_normal(
    generator: torch.Generator | None, shape: Sequence[int], like: Tensor
) -> Tensor:
    """Drawn on the CPU, and returned in the precision and on the device of `like`."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


@functools.cache
def normal_draws(width: int, pairs: int, sets: int = 1) -> Tensor:
    """`[sets, draws, width]`: Sobol points in opposite pairs, with unit covariance."""
    halves, pairs = [], max(pairs, width)
    for seed in range(sets):
        uniform = torch.quasirandom.SobolEngine(width, True, seed).draw(pairs, dtype=torch.float64)
        normal = torch.special.ndtri(uniform.clamp(1e-6, 1 - 1e-6))
        left, _, right = torch.linalg.svd(normal, full_matrices=False)
        halves.append(left @ right * pairs**0.5)
    return torch.cat([half := torch.stack(halves), -half], 1).float()


class RandomSource(Statistics):
    """A generator whose whole state is a seed and a count of draws.

    With no seed, the state holds -1, and `entropy` from torch's generator takes its place. That is
    not saved, and is salted in any other process, so that no two workers draw alike.
    """

    seed: Tensor
    draws: Tensor

    def __init__(self, seed: int | None, device: torch.device) -> None:
        super().__init__(device=device)
        self._keep(seed=self._counter(_stored(seed)), draws=self._counter())
        self.entropy = int(torch.randint(2**62, (), device="cpu")) if seed is None else 0
        self.home: tuple[int, int] | None = _IMPORTED, os.getpid()

    def seed_of_draw(self, seed: float, draws: float, *purpose: str) -> int:
        """Replicas share their `seed` and their count of `draws`, so the rank tells them apart."""
        if seed < 0:
            here = _IMPORTED, os.getpid()
            seed = self.entropy if here == self.home else self.entropy + here[0] + (here[1] << 64)
        is_replica = _DISTRIBUTED and torch.distributed.is_initialized()
        return _hashed(seed, draws, torch.distributed.get_rank() if is_replica else 0, *purpose)

    def peek(self, *purpose: str) -> torch.Generator:
        """For the next draw. With a `purpose`, other draws, which also change as this advances."""
        seed, draws = checks.read(self.seed, self.draws)
        return torch.Generator().manual_seed(self.seed_of_draw(seed, draws, *purpose))

    def repeat_with(self, entropy: int) -> None:
        """Draw repeatably in this process, even with no seed. The state stays as it is."""
        self.entropy, self.home = entropy, (_IMPORTED, os.getpid())

    def reseed(self, seed: int | None) -> None:
        self.seed.fill_(_stored(seed))
        self.draws.zero_()
        self.entropy = secrets.randbits(62)


def _stored(seed: int | None) -> int:
    if seed is not None and checks.integer("seed", seed, 0) >= 2**63:
        raise ValueError(f"seed must be below 2**63, got {seed}")
    return -1 if seed is None else int(seed)


def random_source(agent: nn.Module) -> RandomSource | None:
    """Where the agent's random draws come from, if it makes any."""
    return next((part for part in agent.modules() if isinstance(part, RandomSource)), None)


class OwnGenerator(TorchDispatchMode):
    """In this thread, random operations such as dropout draw from `generator`.

    Seeding and restoring the global one would make other threads repeat their draws.
    """

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.generator, self.used = generator, False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise entering the mode would import the compiler.

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs = dict(kwargs or {})
        draws = torch.Tag.nondeterministic_seeded in func.tags
        if not draws or kwargs.get("generator") is not None:
            return func(*args, **kwargs)
        self.used = True
        if func is torch.ops.aten.native_dropout.default and args[2] is not False:
            values, dropped = cast(tuple[Tensor, float], args[:2])
            kept = torch.empty_like(values, device="cpu")
            kept = kept.bernoulli_(1 - dropped, generator=self.generator).to(values.device)
            return values * kept / max(1 - dropped, 1e-30), kept.bool()
        seeded = next((form for form in _forms(func) if _takes_generator(form)), None)
        if seeded is None:
            return func(*args, **kwargs)
        device = cast(torch.device | None, kwargs.get("device")) or getattr(args[0], "device", None)
        return seeded(*args, **kwargs | {"generator": self._on(device)})

    def _on(self, device: torch.device | None) -> torch.Generator:
        if device is None or device.type not in ("cuda", "mps", "xpu"):
            return self.generator
        seed = torch.randint(2**62, (), generator=self.generator, device="cpu")
        return torch.Generator(device).manual_seed(int(seed))


def _forms(func: OpOverload) -> list[OpOverload]:
    """The operation, and its overloads that differ from it by a generator alone."""

    def names(form: OpOverload) -> list[str]:
        return [part.name for part in form._schema.arguments if part.name != "generator"]

    overloads = (getattr(func.overloadpacket, name) for name in func.overloadpacket.overloads())
    return [func, *(form for form in overloads if names(form) == names(func))]


def _takes_generator(form: OpOverload) -> bool:
    return any(argument.name == "generator" for argument in form._schema.arguments)
