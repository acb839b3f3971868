"""xlsx, with cells as the sheet shows them."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import openpyxl
import pandas as pd
from openpyxl.cell import Cell
from openpyxl.worksheet.worksheet import Worksheet

from torch_mnlb._host import silenced
from torch_mnlb.data.tables.cells import normalised
from torch_mnlb.data.tables.limits import HEADER_ROWS, check_size, find_header
from torch_mnlb.data.tables.table import Table


def read_workbook(
    path: Path, content: bytes, wanted: Sequence[str], decimal: str | None, sheet: str | None
) -> Table:
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(path, sum(member.file_size for member in archive.infolist()))
    markup = b"".join(archive.read(name) for name in archive.namelist() if "worksheets/" in name)
    merged = b"mergeCell " in markup  # Only the slower mode knows of merged cells.
    with silenced():  # About styles and extensions that it skips.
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
    if re.search(rb"<(\w+:)?f[ >/]", markup):
        with silenced():
            written = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
        names = list(map(normalised, wanted))
        used = {place: title for place, title in enumerate(header) if normalised(title) in names}
        stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        _refuse_uncomputed(path, written[best[0]], sheets[best[0]], used, stale)
    frame = pd.DataFrame(rows[top + 1 :], columns=header, dtype=object)
    return Table(frame, str(path), top + 2, decimal, written=True)


def _refuse_uncomputed(
    path: Path, written: Worksheet, computed: Worksheet, used: dict[int, str], stale: bool
) -> None:
    """Programs that write formulas store no result for them, or mark a 0 for each as `stale`."""
    for number, rows in enumerate(zip(_cells(written), _cells(computed), strict=False), 1):
        for place, (formula, result) in enumerate(zip(*rows, strict=False)):
            blank = result.value is None and result.data_type == "n"
            uncomputed = blank or (stale and result.value == 0)
            if formula.data_type == "f" and place in used and uncomputed:
                raise ValueError(
                    f"{path}, row {number}, column {used[place]!r}: the formula has no stored "
                    "result; open the file in a spreadsheet program and save it, or export values"
                )


def _rows(sheet: Worksheet, most: int | None = None) -> Iterator[list[object]]:
    return ([_shown(cell) for cell in row] for row in _cells(sheet, most))


def _cells(sheet: Worksheet, most: int | None = None) -> Iterator[Sequence[Cell]]:
    if hasattr(sheet, "reset_dimensions"):
        sheet.reset_dimensions()  # Some programs record the wrong size.
    return sheet.iter_rows(min_row=1, min_col=1, max_row=most)


def _shown(cell: Cell) -> object:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else cell.value
