"""xlsx, with cells as the sheet shows them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torch_mnlb.data.tables.limits import HEADER_ROWS, check_size, find_header
from torch_mnlb.data.tables.table import Table


def read_workbook(
    path: Path, content: bytes, wanted: Sequence[str], decimal: str | None, sheet: str | None
) -> Table:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(path, sum(member.file_size for member in archive.infolist()))
    # Only the slower mode knows of merged cells.
    merged = any(b"mergeCell " in archive.read(n) for n in archive.namelist() if "worksheets/" in n)
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it skips
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=not merged, data_only=True)
    sheets = {part.title: part for part in book.worksheets}
    if sheet is not None and str(sheet) not in sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}; it has {', '.join(sheets)}")
    names = list(sheets) if sheet is None else [str(sheet)]
    found = {name: find_header(_rows(sheets[name], HEADER_ROWS), wanted) for name in names}
    most = max(score[0] for score, _, _ in found.values())
    best = [name for name, (score, _, _) in found.items() if score[0] == most]
    if len(best) > 1 and most:
        raise ValueError(f"{path}: sheets {', '.join(best)} all fit; pick one with data.sheet")
    _, top, header = found[best[0]]
    rows = [(row + [""] * len(header))[: len(header)] for row in _rows(sheets[best[0]])]
    for span in sheets[best[0]].merged_cells.ranges if merged else ():
        for row in rows[span.min_row : span.max_row] if span.min_row > top + 1 else ():
            if span.min_col <= len(header):
                row[span.min_col - 1] = rows[span.min_row - 1][span.min_col - 1]
    frame = pd.DataFrame(rows[top + 1 :], columns=header, dtype=object)
    return Table(frame, str(path), top + 2, decimal, written=True)


def _rows(sheet: Any, most: int | None = None) -> Iterator[list[Any]]:
    if hasattr(sheet, "reset_dimensions"):
        sheet.reset_dimensions()  # some programs record the wrong size
    for row in sheet.iter_rows(min_row=1, min_col=1, max_row=most):
        yield [_shown(cell) for cell in row]


def _shown(cell: Any) -> Any:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else cell.value
