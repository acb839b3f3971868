"""`torch-mnlb configure`."""

from pathlib import Path

from omegaconf import DictConfig

from torch_mnlb import _checks as checks
from torch_mnlb._files import section
from torch_mnlb.cli.learn import recommender_of
from torch_mnlb.cli.settings import given, resolved


def run(composed: DictConfig, folder: Path) -> None:
    config = resolved(composed)
    starts_a_test = checks.flag("start_test", config["start_test"])
    shop, before = recommender_of(config), None
    if changes := given(config, "wait", "control", "keep_days", "items") | section(config, "keys"):
        before = shop.tests()[-1]
        shop.configure(**changes)
    if starts_a_test and before in (None, shop.tests()[-1]):  # A new share has begun one already.
        shop.start_test()
    now = shop.store.settings()
    print(f"wait={now.wait:g} control={now.share:g} keep_days={now.keep_days:g}")
    print(shop.tests()[-1].description)
