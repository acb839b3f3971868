"""`torch-mnlb learn`."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from omegaconf import DictConfig

from torch_mnlb import _checks as checks
from torch_mnlb._host import warn
from torch_mnlb.cli.assembly import build, import_modules
from torch_mnlb.cli.settings import resolved
from torch_mnlb.serving import Recommender, StoreError, monitoring


def run(composed: DictConfig, folder: Path) -> None:
    config = resolved(composed)
    import_modules(config)
    if config["store"] is None:
        raise ValueError("store must be the URL of the recommender's database")
    every, once = checks.positive("every", config["every"]), checks.flag("once", config["once"])
    shop, logger = Recommender(str(config["store"])), build(config["logger"])
    config["store"] = shop.database.name  # The name has no password.
    logger.start(folder, f"learn {Path(shop.database.name).name}", config, None)
    before, passes, summary = monitoring.Figures(), 0, None
    try:
        with _until_signalled() as stopped:
            while not stopped.is_set():
                try:
                    after = _one_pass(shop)
                except StoreError as error:
                    if once:
                        raise
                    warn(f"{error}; trying again")
                else:
                    logger.log(passes := passes + 1, monitoring.since(before, after))
                    before = after
                if once:
                    break
                stopped.wait(every)
        summary = {"offers_learned": before.get("count/learned", 0)}
    finally:
        logger.finish(summary)


def _one_pass(shop: Recommender) -> monitoring.Figures:
    with shop.database.reading() as connection:
        waited = monitoring.lag(connection, time.time())
    if learned := shop.learn():
        line = f"learned {learned:,} offers, the oldest {waited:,.0f} s after it was due"
        print(line, flush=True)
    with shop.database.reading() as connection:
        return monitoring.snapshot(connection, time.time(), waited)


@contextmanager
def _until_signalled() -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM lets the pass end. A second does what it usually does."""
    stopped = threading.Event()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def stop(*_: object) -> None:
        stopped.set()
        for number, handler in usual.items():
            signal.signal(number, handler)

    for number in usual:
        signal.signal(number, stop)
    try:
        yield stopped
    finally:
        stop()
