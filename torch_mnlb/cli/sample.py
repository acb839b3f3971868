"""`torch-mnlb sample`."""

from pathlib import Path

from omegaconf import DictConfig

from torch_mnlb._staging import together
from torch_mnlb.data.tables.writing import write_csv
from torch_mnlb.simulation.sample_shop import sample_shop


def run(composed: DictConfig, folder: Path) -> None:
    tables = sample_shop(composed.visits, composed.seed)
    with together(folder, "sample", "items.csv") as staged:
        for name, table in tables.items():
            write_csv(staged / f"{name}.csv", table)
    for name, table in tables.items():
        print(f"wrote {folder / name}.csv: {len(table):,} rows of {', '.join(table.columns)}")
