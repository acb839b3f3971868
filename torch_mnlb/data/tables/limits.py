"""How large a file may be, and how far down its header may lie."""

from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

from torch_mnlb.data.tables.cells import normalised

MAX_BYTES = 2**30
MAX_CELLS = 250_000_000
HEADER_ROWS = 50


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds more than the limit of {MAX_BYTES:,} bytes; split it")


def check_cells(name: object, cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(
            f"{name}: rows × features is above the limit of {MAX_CELLS:,}; use fewer of either, or "
            "fit a part and fold in the rest"
        )


def find_header(
    rows: Iterable[Sequence[object]], wanted: Sequence[str]
) -> tuple[tuple[int, int], int, list[str]]:
    """The first of the rows that name the most wanted columns: its score, number and cells."""
    names, best = set(map(normalised, wanted)), ((0, 0), 0, list[str]())
    for number, row in enumerate(islice(rows, HEADER_ROWS)):
        cells = [normalised(cell) for cell in row]
        score = len(names.intersection(cells)), sum(map(bool, cells))
        if score > best[0]:
            best = score, number, [str(cell) for cell in row]
    return best
