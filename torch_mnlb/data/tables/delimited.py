"""CSV and TSV, as people really save them."""

import _csv
import csv
import io
import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

import pandas as pd
from pandas.api.extensions import ExtensionDtype

from torch_mnlb.data.tables import table as tables
from torch_mnlb.data.tables.cells import TEXT, as_text, normalised
from torch_mnlb.data.tables.limits import HEADER_ROWS, find_header
from torch_mnlb.data.tables.table import Table

_SAMPLE_BYTES = 2**20


def read_delimited(
    path: Path, content: bytes, wanted: Sequence[str], textual: Sequence[str], decimal: str | None
) -> Table:
    sample = content[:_SAMPLE_BYTES].decode(errors="ignore")
    lines = io.StringIO(sample, newline="").readlines()

    def records(delimiter: str) -> "_csv.Reader":
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

    try:
        found = {delimiter: find_header(records(delimiter), wanted) for delimiter in ",;\t|"}
    except csv.Error as error:
        problem = "is not a well-formed table, is a quote left open?"
        raise ValueError(f"{path} {problem} {error}") from None
    delimiter = max(found, key=lambda candidate: found[candidate][0])
    _, row, header = found[delimiter]
    if not header:
        raise ValueError(f"{path} is empty")
    if content.count(b"\n") > tables.MAX_ROWS + HEADER_ROWS:
        raise ValueError(tables.too_many_rows(path))
    reader = records(delimiter)
    list(islice(reader, row + 1))
    body = io.BytesIO(content)
    body.seek(len("".join(lines[: reader.line_num]).encode()))
    # pandas lets every row have one blank cell too many if the first has, which hides a shift.
    widths = [len(cells) for cells in islice(reader, HEADER_ROWS) if any(cells)]
    if len(set(widths)) > 1 and max(widths) > len(header):
        _refuse_long_row(path, body, delimiter, len(header), row + 1)
    # Where a comma may be a decimal mark, pandas must not take a point for one.
    commas = re.search(r'\d,\d+"', sample) if delimiter == "," else b"," in content
    labels = {normalised(name) for name in textual}
    everything = delimiter == ";" or commas or decimal == ","
    types = {i: TEXT for i, name in enumerate(header) if everything or normalised(name) in labels}
    frame = _parse(path, body, delimiter, types, len(header), row + 1).set_axis(header, axis=1)
    if b'"' in content and len(frame) + row + 1 < content.count(b"\n") + content.count(b"\r"):
        _refuse_swallowed_rows(path, frame, delimiter, row + 2)
    european = delimiter == ";"
    return Table(frame, str(path), row + 2, decimal, written=True, point_is_doubtful=european)


def _refuse_swallowed_rows(path: Path, frame: pd.DataFrame, delimiter: str, first_row: int) -> None:
    """A stray quote, closed by another further down, makes one cell of the rows in between."""
    for title, cells in frame.select_dtypes(exclude="number").items():
        broken = (texts := as_text(cells))[texts.str.contains("[\r\n]")]
        swallowed = broken[broken.str.count(re.escape(delimiter)) >= frame.shape[1] - 1]
        if len(swallowed):
            raise ValueError(
                f"{path}, row {swallowed.index[0] + first_row}, column {title!r}: a quote is left "
                "open, and takes in the rows below; double it, or delete it"
            )


def _parse(
    path: Path,
    body: io.BytesIO,
    delimiter: str,
    types: Mapping[int, ExtensionDtype],
    columns: int,
    rows_above: int,
) -> pd.DataFrame:
    start = body.tell()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            return pd.read_csv(
                body,
                sep=delimiter,
                names=list(range(columns)),
                index_col=False,
                dtype=types,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            cause = str(error).strip()
    body.seek(start)
    _refuse_long_row(path, body, delimiter, columns, rows_above)
    raise ValueError(f"{path} is not a well-formed table, is a quote left open? {cause}")


def _refuse_long_row(
    path: Path, body: io.BytesIO, delimiter: str, columns: int, rows_above: int
) -> None:
    text = io.StringIO(body.getvalue()[body.tell() :].decode(), newline="")
    rows = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        for number, cells in enumerate(rows, rows_above + 1):
            if len(cells) > columns:
                raise ValueError(
                    f"{path}, row {number}: {len(cells)} cells under a header of {columns}; "
                    f"quote the cells that contain {delimiter!r}"
                )
    except csv.Error:
        pass
