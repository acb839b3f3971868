"""Table formats that keep outdated Parquet parts beside those in force."""

import functools
from pathlib import Path

from torch_mnlb._host import require

_ADVICE = "export the table to a folder of plain Parquet files"


def in_force(parts: list[Path]) -> list[Path]:
    """Without those that a Delta table's log has removed, or has never added."""
    listed, kept = functools.cache(_listed), []
    for part in parts:
        found = (listed(folder) for folder in part.resolve().parents)
        names = next((names for names in found if names is not None), None)
        if names is None or part.resolve() in names:
            kept.append(part)
    return kept


def _listed(folder: Path) -> set[Path] | None:
    """The parts of the Delta table in this very folder, if there is one."""
    if (folder / ".hoodie").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        problem = "is an Iceberg or Hudi table, which keeps outdated parts beside those in force"
        raise ValueError(f"{folder} {problem}; {_ADVICE}")
    if not (folder / "_delta_log").is_dir():
        return None
    deltalake = require("deltalake", "delta")
    try:
        table = deltalake.DeltaTable(folder)
        if table.deletion_vectors().read_all().num_rows:
            raise ValueError(f"{folder} is a Delta table that marks rows as deleted; {_ADVICE}")
        return {Path(part) for part in table.file_uris()}
    except deltalake.exceptions.DeltaError as error:
        raise ValueError(f"{folder} is a Delta table that cannot be read: {error}") from error
