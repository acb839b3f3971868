"""The files of one run."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NotRequired, TypedDict, cast

from torch_mnlb._files import check_stamp
from torch_mnlb._staging import atomic

Metrics = Mapping[str, Sequence[float]]


class Summary(TypedDict):
    """What reports read of a `summary.json`."""

    agent: str
    env: str
    agent_settings: dict[str, object]
    env_settings: dict[str, object]
    runs: int
    regret_mean: float
    regret_standard_error: float
    regrets: NotRequired[list[float]]  # One for each run. Formats 1 and 2 have none.
    seeds: NotRequired[list[str]]  # Those of the jobs that a report has pooled.
    final_slope: float
    seconds_per_round: float


def write_metrics(path: Path, metrics: Metrics) -> None:
    """A row for each round. A figure that was not available yet is left empty."""
    with atomic(path) as temporary, temporary.open("w", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(["round", *metrics])
        for number, row in enumerate(zip(*metrics.values(), strict=True), 1):
            writer.writerow([number, *("" if math.isnan(value) else value for value in row)])


def read_metrics(path: Path) -> dict[str, list[float]]:
    try:
        with path.open(newline="", encoding="utf-8-sig") as stream:
            header, *rows = csv.reader(stream)
        columns = zip(header, zip(*rows, strict=True), strict=True)
        return {name: [float(cell or "nan") for cell in cells] for name, cells in columns}
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path} is not the metrics file that a run wrote: {error}") from error


def read_summary(path: Path) -> Summary:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not the summary that a run wrote: {error}") from error
    return cast(Summary, check_stamp(content, "summary", path))


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned, so that it reads in a terminal too."""
    table = header, *rows
    header, *rows = [[" ".join(c.replace("|", r"\|").splitlines()) for c in row] for row in table]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
