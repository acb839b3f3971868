"""`torch-mnlb report`."""

from pathlib import Path

from omegaconf import DictConfig

from torch_mnlb.cli.settings import resolved
from torch_mnlb.data.columns import listed
from torch_mnlb.tracking.report import write_report


def run(composed: DictConfig, folder: Path) -> None:
    config = resolved(composed)
    agents, labels = listed(config["agents"]), config["labels"]
    if not isinstance(labels, dict | None):
        raise TypeError(f"labels must map agents to names, as in {{thompson:Ours}}, got {labels!r}")
    looks = agents, labels, config["band"], config["scale"], listed(config["format"])
    print(write_report(Path(str(config["results"])).expanduser(), folder, *looks))
    print(f"wrote {folder}")
