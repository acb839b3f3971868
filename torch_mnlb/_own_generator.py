"""Running other people's modules without touching torch's global generators."""

from collections.abc import Sequence
from typing import Any

import torch
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode


class OwnGenerator(TorchDispatchMode):
    """In this thread, random operations such as dropout draw from `generator`.

    Seeding and restoring the global one would make other threads repeat their draws.
    """

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.generator, self.used = generator, False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or entering the mode would import the compiler

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: object,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        kwargs = dict(kwargs or {})
        draws = torch.Tag.nondeterministic_seeded in func.tags
        if not draws or kwargs.get("generator") is not None:
            return func(*args, **kwargs)
        self.used = True
        if func is torch.ops.aten.native_dropout.default and args[2] is not False:
            kept = torch.empty_like(args[0], device="cpu")
            kept.bernoulli_(1 - args[1], generator=self.generator)
            kept = kept.to(args[0].device)
            return args[0] * kept / max(1 - args[1], 1e-30), kept.bool()
        seeded = next((form for form in _forms(func) if _takes_generator(form)), None)
        if seeded is None:
            return func(*args, **kwargs)
        device = kwargs.get("device") or getattr(args[0], "device", None)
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
