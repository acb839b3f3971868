"""The one reader of users' files: CSV, TSV, gzip, Parquet and xlsx, as people really save them."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, TypedDict

import pandas as pd

from torch_mnlb._files import PathLike
from torch_mnlb.data.tables.table import MAX_ROWS, Table, normalised

MAX_BYTES = 2**30
_HEADER_ROWS = 50
_SAMPLE_BYTES = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Source = PathLike | pd.DataFrame


class Dialect(TypedDict, total=False):
    """Settings that are needed only where a file is ambiguous."""

    decimal: str | None
    encoding: str | None
    sheet: str | None


def read_table(
    source: Source,
    wanted: Sequence[str],
    textual: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The table whose header best matches `wanted`. The `textual` columns are never parsed."""
    if isinstance(source, pd.DataFrame):
        return Table(source, "the DataFrame", first_row=0, decimal=decimal)
    path = Path(source).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        content = _content(path)
        if content.startswith(b"PAR1"):
            return Table(_parquet(path, content), str(path), first_row=1, decimal=decimal)
        if content.startswith(b"PK\x03\x04"):
            return _workbook(path, content, wanted, decimal, sheet)
    except (
        EOFError,
        KeyError,
        SyntaxError,
        zlib.error,
        gzip.BadGzipFile,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(f"{path} is damaged, or not CSV, Parquet or xlsx: {error}") from error
    content = _as_utf8(path, content, encoding)
    return _delimited(path, content, wanted, textual, decimal)


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds more than the limit of {MAX_BYTES:,} bytes; split it")


def _content(path: Path) -> bytes:
    _check_size(path, path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        _check_size(path, len(content))
    return content


def _parquet(path: Path, content: bytes) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        stored = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        if stored.metadata.num_rows > MAX_ROWS:
            raise ValueError(f"{path} has more than the limit of {MAX_ROWS:,} rows; split it")
        _check_size(path, 8 * stored.metadata.num_rows * stored.metadata.num_columns)
        frame: pd.DataFrame = stored.read().to_pandas(
            ignore_metadata=True, integer_object_nulls=True
        )
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a whole Parquet file: {error}") from error
    return frame


def _workbook(
    path: Path, content: bytes, wanted: Sequence[str], decimal: str | None, sheet: str | None
) -> Table:
    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    _check_size(path, sum(member.file_size for member in members))
    cells: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
    with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
        names = [str(name) for name in book.sheet_names]
        if sheet is not None and str(sheet) not in names:
            raise ValueError(f"{path} has no sheet {sheet!r}; it has {', '.join(names)}")
        found = {
            name: _header(
                pd.read_excel(book, name, nrows=_HEADER_ROWS, **cells).to_numpy().tolist(), wanted
            )
            for name in (names if sheet is None else [str(sheet)])
        }
        most = max(score[0] for score, _, _ in found.values())
        best = [name for name, (score, _, _) in found.items() if score[0] == most]
        if len(best) > 1 and most:
            raise ValueError(f"{path}: sheets {', '.join(best)} all fit; pick one with data.sheet")
        _, row, header = found[best[0]]
        frame = pd.read_excel(book, best[0], **cells).iloc[row + 1 :]
    if frame.empty:
        raise ValueError(f"{path} has no rows of data")
    frame = frame.iloc[:, : len(header)].set_axis(header, axis=1)
    return Table(frame, str(path), first_row=row + 2, decimal=decimal)


def _as_utf8(path: Path, content: bytes, encoding: str | None) -> bytes:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if marked is None and b"\0" in content[:4]:
        marked = "utf-16-be" if content[0] == 0 else "utf-16-le"
    known = marked or encoding
    if known is None and content.isascii() and b"\0" not in content:
        return content
    try:
        text = content.decode(known) if known else _guess_text(path, content)
    except LookupError:
        raise ValueError(f"data.encoding must name an encoding, got {known!r}") from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ValueError(
            f"{path} is not text in {known or 'UTF-8, UTF-16 or Windows-1252'}, nor Parquet or "
            "xlsx; save it as one of them, or set data.encoding"
        )
    return text.encode()


def _guess_text(path: Path, content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError as error:
        line, text = content.count(b"\n", 0, error.start) + 1, content.decode("cp1252")
    # Western text has its accents one or two at a time, and they hardly ever form valid UTF-8.
    if "\0" not in text and (
        re.search(rb"[\x80-\xff]{4}", content) or not content.decode(errors="ignore").isascii()
    ):
        raise ValueError(
            f"{path}, line {line}: not UTF-8, and unlike Windows-1252; repair the line, or set "
            "data.encoding"
        )
    return text


def _header(
    rows: Iterable[Sequence[Any]], wanted: Sequence[str]
) -> tuple[tuple[int, int], int, list[str]]:
    """The first of the rows that name the most wanted columns: its score, number and cells."""
    names, best = set(map(normalised, wanted)), ((0, 0), 0, list[str]())
    for number, row in enumerate(islice(rows, _HEADER_ROWS)):
        cells = [normalised(cell) for cell in row]
        score = len(names.intersection(cells)), sum(map(bool, cells))
        if score > best[0]:
            best = score, number, [str(cell) for cell in row]
    return best


def _delimited(
    path: Path, content: bytes, wanted: Sequence[str], textual: Sequence[str], decimal: str | None
) -> Table:
    sample = content[:_SAMPLE_BYTES].decode(errors="ignore")
    lines = io.StringIO(sample, newline="").readlines()

    def records(delimiter: str) -> Any:
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

    try:
        found = {delimiter: _header(records(delimiter), wanted) for delimiter in ",;\t|"}
    except csv.Error as error:
        raise ValueError(
            f"{path} is not a well-formed table, is a quote left open? {error}"
        ) from None
    delimiter = max(found, key=lambda candidate: found[candidate][0])
    _, row, header = found[delimiter]
    if not header:
        raise ValueError(f"{path} is empty")
    if content.count(b"\n") > MAX_ROWS + _HEADER_ROWS:
        raise ValueError(f"{path} has more than the limit of {MAX_ROWS:,} rows; split it")
    reader = records(delimiter)
    list(islice(reader, row + 1))
    body = io.BytesIO(content)
    body.seek(len("".join(lines[: reader.line_num]).encode()))
    # Where a comma may be a decimal mark, pandas must not take a point for one.
    commas = re.search(r'\d,\d+"', sample) if delimiter == "," else b"," in content
    as_text = {normalised(name) for name in textual}
    everything = delimiter == ";" or commas or decimal == ","
    types = {i: "str" for i, name in enumerate(header) if everything or normalised(name) in as_text}
    frame = _parse(path, body, delimiter, types, len(header), row + 1).set_axis(header, axis=1)
    return Table(frame, str(path), row + 2, decimal, point_is_doubtful=delimiter == ";")


def _parse(
    path: Path, body: io.BytesIO, delimiter: str, types: Any, columns: int, rows_above: int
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
    rows = csv.reader(io.TextIOWrapper(body, "utf-8", newline=""), delimiter=delimiter)
    try:
        for number, cells in enumerate(rows, rows_above + 1):
            if len(cells) > columns:
                raise ValueError(
                    f"{path}, row {number}: {len(cells)} cells under a header of {columns}; "
                    f"quote the cells that contain {delimiter!r}"
                )
    except csv.Error:
        pass
    raise ValueError(f"{path} is not a well-formed table, is a quote left open? {cause}")
