"""A Lightning trainer that leaves its host's signals, generators, logs and threads alone."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import lightning
import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from torch_mnlb import _checks as checks
from torch_mnlb._host import silenced

_DEFAULT_STEPS = 200
_QUIET = dict.fromkeys(("logger", "enable_checkpointing"), False)
_QUIET |= dict.fromkeys(("enable_progress_bar", "enable_model_summary"), False)
_LOGS = ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.rank_zero")


class _Trainer(lightning.Trainer):
    def _run_stage(self) -> None:
        # Lightning's own also saves and restores the global generators, under other threads' feet.
        self.fit_loop.run()


class _AnyDevice(CPUAccelerator):
    """For a device that Lightning has no name for."""

    def setup_device(self, device: torch.device) -> None:
        pass


class PauseAfterStep(lightning.Callback):
    """Calls `pause` after each step, with its duration. It may sleep, or raise to stop the fit."""

    def __init__(self, pause: Callable[[float], None]) -> None:
        self.pause, self.resumed = pause, time.perf_counter()

    def on_train_batch_end(self, *_: object, **__: object) -> None:
        self.pause(time.perf_counter() - self.resumed)
        self.resumed = time.perf_counter()


def make_trainer(
    settings: Mapping[str, object], device: torch.device, *callbacks: lightning.Callback
) -> lightning.Trainer:
    """To be run outside the main thread, where Lightning leaves signal handlers alone."""
    given = {name: value for name, value in settings.items() if value is not None}
    limited = any(given.get(name, -1) != -1 for name in ("max_epochs", "max_time"))
    limits = {"max_steps": -1 if limited else _DEFAULT_STEPS, "max_epochs": -1}
    devices = [device.index] if device.index else 1
    placed: dict[str, object] = {"accelerator": device.type, "devices": devices}
    if device.type not in ("cpu", "cuda", "mps"):
        placed = {"strategy": SingleDeviceStrategy(device, _AnyDevice()), "devices": 1}
    # A refit is one process's business, whatever cluster job it runs in.
    alone = {"plugins": [LightningEnvironment()]}
    keywords: dict[str, object] = _QUIET | limits | placed | alone | given
    theirs = keywords.get("callbacks", [])
    keywords["callbacks"] = [*(theirs if isinstance(theirs, list) else [theirs]), *callbacks]
    with quiet():
        return checks.passed_on(_Trainer, **keywords)


@contextmanager
def quiet() -> Iterator[None]:
    """Drop Lightning's notices and warnings, in this thread alone."""
    thread = threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    for name in _LOGS:
        logging.getLogger(name).addFilter(from_elsewhere)
    try:
        with silenced("lightning"):
            yield
    finally:
        for name in _LOGS:
            logging.getLogger(name).removeFilter(from_elsewhere)
