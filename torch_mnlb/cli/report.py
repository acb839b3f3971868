"""`torch-mnlb report`."""

from pathlib import Path

from omegaconf import DictConfig

from torch_mnlb import _checks as checks
from torch_mnlb.cli.settings import Config, resolved, text
from torch_mnlb.data.columns import listed
from torch_mnlb.tracking.report import write_report


def run(composed: DictConfig, folder: Path) -> None:
    config = resolved(composed)
    if config["results"] is not None:
        print(_of_a_sweep(config, folder))
    elif config["store"] is not None:
        from torch_mnlb.tracking import live_report  # It imports SQLAlchemy, which is slow.

        print(
            live_report.write(
                str(config["store"]), text(config, "name"), folder, listed(config["format"])
            )
        )
    else:
        raise ValueError("results must name a sweep's folder, or store a recommender's database")
    print(f"wrote {folder}")


def _of_a_sweep(config: Config, folder: Path) -> str:
    agents, labels = listed(config["agents"]), config["labels"]
    if not isinstance(labels, dict | None):
        raise TypeError(f"labels must map agents to names, as in {{thompson:Ours}}, got {labels!r}")
    formats = listed(config["format"])
    looks = agents, labels, config["band"], config["scale"], formats, config["baseline"]
    return checks.passed_on(write_report, Path(str(config["results"])).expanduser(), folder, *looks)
