"""The state and the steps of a refit that runs beside a `NeuralLinear`'s other calls."""

import math
import time

import torch
from torch import nn

from torch_mnlb._threads import Job
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.core.refitting import Outcome, Refit, as_answers
from torch_mnlb.encoders.inputs import Named

# While requests come in, a background refit rests this many times as long as it works.
_REST = 2.0
_BUSY_SECONDS = 1.0


class Background:
    """The refit that is under way, and the rounds that it has yet to catch up on.

    Copies have none.
    """

    def __init__(self) -> None:
        self.job: Job | None = None
        self.arrivals: list[Named] = []
        self.last_request = -math.inf

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Background, ()

    def pause(self, worked: float) -> None:
        # Training is mostly Python, so it holds the interpreter's lock against those who serve.
        Job.check()
        if time.monotonic() - self.last_request < _BUSY_SECONDS:
            time.sleep(_REST * min(worked, 0.1))


def trained(refit: Refit) -> tuple[list[Outcome], nn.ModuleList, LinearAgent | None]:
    """The outcomes, the encoders to go on with, and their head if any of them is new."""
    outcomes = refit.outcomes()
    pairs = zip(outcomes, refit.encoders, strict=True)
    encoders = nn.ModuleList(old if new.encoder is None else new.encoder for new, old in pairs)
    changed = any(outcome.encoder is not None for outcome in outcomes)
    return outcomes, encoders, refit.head_for(list(encoders), refit.stored) if changed else None


def catch_up(head: LinearAgent | None, encoders: nn.ModuleList, arrivals: list[Named]) -> None:
    if head is not None and arrivals:
        rows = {name: torch.cat([part[name] for part in arrivals]) for name in arrivals[0]}
        head.update(*as_answers(list(encoders), rows, head))
