"""`torch-mnlb learn`."""

import signal
import time
from functools import partial
from pathlib import Path

from hydra.utils import get_object
from omegaconf import DictConfig

from torch_mnlb import _checks as checks
from torch_mnlb._files import section
from torch_mnlb._host import deferred, warn
from torch_mnlb.cli.assembly import build, import_modules
from torch_mnlb.cli.settings import Config, resolved, text
from torch_mnlb.serving import Recommender, StoreError, monitoring
from torch_mnlb.tracking.wandb_logger import WandbLogger

_PASSES_A_RUN = 50_000  # W&B slows down beyond some 100,000 steps, so another run follows.


def run(composed: DictConfig, folder: Path) -> None:
    config = resolved(composed)
    every, once = checks.positive("every", config["every"]), checks.flag("once", config["once"])
    shop, logger = recommender_of(config), build(WandbLogger, section(config, "logger"))
    # W&B gets neither the store's address nor anything else about this machine.
    logger.is_private = True
    begin = partial(logger.start, folder, f"learn {shop.store.name}", {"every": every}, None)
    begin()
    before, passes, summary = monitoring.Figures(), 0, None
    try:
        with deferred(signal.SIGINT, signal.SIGTERM) as signals:
            while not signals:
                try:
                    after = _one_pass(shop)
                except StoreError as error:
                    if once:
                        raise
                    warn(f"{error}; trying again")
                else:
                    logger.log(
                        passes := passes + 1, _with_its_test(monitoring.since(before, after))
                    )
                    before = after
                    if not passes % _PASSES_A_RUN:
                        logger.finish({})
                        begin()
                if once:
                    break
                _pause(every, signals)
        summary = {"offers_learned": before.get("count/learned", 0)}
    finally:
        logger.finish(summary)


def recommender_of(config: Config) -> Recommender:
    import_modules(config)
    if (path := config["recommender"]) is not None:
        import_modules({"imports": [str(path).rpartition(".")[0] or path]})
        if not isinstance(own := get_object(str(path)), Recommender):
            raise TypeError(f"recommender must lead to a Recommender, but {path} is {own!r:.60}")
        return own
    if config["store"] is None:
        raise ValueError("store must be the URL of the recommender's database")
    return Recommender(str(config["store"]), name=text(config, "name"))


def _with_its_test(figures: monitoring.Figures) -> monitoring.Figures:
    """Each test gets lines of its own."""
    return figures | {f"test_{figures['test']}/{name}": figures[name] for name in monitoring.GAIN}


def _one_pass(shop: Recommender) -> monitoring.Figures:
    with shop.store.reading() as connection:
        waited = monitoring.lag(connection, shop.store, shop.clock())
    if learned := shop.learn():
        line = f"learned {learned:,} offers, the oldest {waited:,.0f} s after it was due"
        print(line, flush=True)
    with shop.store.reading() as connection:
        return monitoring.snapshot(connection, shop.store, shop.clock(), waited)


def _pause(seconds: float, signals: list[int]) -> None:
    """Sleeps in short steps, since a sleep goes on after a signal's handler has run."""
    end = time.monotonic() + seconds
    while not signals and (left := end - time.monotonic()) > 0:
        time.sleep(min(left, 0.05))
