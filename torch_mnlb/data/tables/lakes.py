"""Table formats that keep outdated Parquet parts beside those in force."""

import functools
import json
import warnings
from pathlib import Path
from urllib.parse import unquote

import pyarrow.parquet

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
        warnings.warn(
            f"{folder} is an Iceberg or Hudi table, whose outdated parts are read too; {_ADVICE}",
            stacklevel=2,
        )
    if not (journal := folder / "_delta_log").is_dir():
        return None
    paths, version = set[str](), -1
    for entry in sorted(journal.glob("[0-9]*")):
        number, _, kind = entry.name.partition(".")
        if kind == "json" and int(number) <= version + 1:
            actions = [json.loads(line) for line in entry.read_bytes().splitlines() if line.strip()]
        elif kind == "checkpoint.parquet":
            actions, paths = pyarrow.parquet.read_table(entry).to_pylist(), set()
        else:
            continue
        added = [action["add"] for action in actions if action.get("add")]
        if any(part.get("deletionVector") for part in added):
            raise ValueError(f"{folder} is a Delta table that marks rows as deleted; {_ADVICE}")
        paths -= {action["remove"]["path"] for action in actions if action.get("remove")}
        paths, version = paths | {part["path"] for part in added}, int(number)
    if version < 0 or any(int(entry.name[:20]) > version for entry in journal.glob("[0-9]*.json")):
        raise ValueError(f"{folder} is a Delta table whose log cannot be followed; {_ADVICE}")
    return {folder / unquote(path) for path in paths}
