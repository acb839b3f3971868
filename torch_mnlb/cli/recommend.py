"""`torch-mnlb recommend`."""

import secrets
from pathlib import Path

from omegaconf import DictConfig

from torch_mnlb import _checks as checks, data, load
from torch_mnlb._files import section
from torch_mnlb._staging import together
from torch_mnlb.cli.assembly import import_modules
from torch_mnlb.cli.settings import Config, given, resolved
from torch_mnlb.data.tables.writing import write_csv

_ROWS_SHOWN = 20


def run(composed: DictConfig, folder: Path) -> None:
    config = resolved(composed)
    import_modules(config)
    columns, agent = given(section(config, "data")), load(str(config["checkpoint"]))
    # The saved generator stands still, so each call would otherwise explore the same way.
    asked: Config = {"seed": secrets.randbits(40)}
    asked |= given(config, "capacity", "explain", "propensity", "candidates", "seed")
    offers = checks.passed_on(data.recommend, agent, str(columns.pop("path")), **asked, **columns)
    with together(folder, "recommend", "offers.csv") as staged:
        write_csv(staged / "offers.csv", offers)
    print(offers.head(_ROWS_SHOWN).to_string(index=False, na_rep=""))
    print(f"wrote {len(offers)} rows to {folder / 'offers.csv'}")
