"""`torch-mnlb dashboard`."""

from pathlib import Path

from omegaconf import DictConfig

from torch_mnlb.tracking.dashboard import workspace
from torch_mnlb.tracking.wandb_logger import logged_in, project_name


def run(composed: DictConfig, folder: Path) -> None:
    view = workspace(composed.entity, project_name(composed.project))
    if not logged_in():
        raise PermissionError("publishing needs a W&B account: run `wandb login` first")
    print(f"published {view.save().url}")
