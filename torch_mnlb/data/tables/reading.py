"""The one reader of users' files. The content decides what a file is, and not its name."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from torch_mnlb._host import warn
from torch_mnlb._staging import PathLike
from torch_mnlb.data.tables import columnar, limits
from torch_mnlb.data.tables.cells import TOTAL, as_text, plain_words
from torch_mnlb.data.tables.decoding import as_utf8
from torch_mnlb.data.tables.delimited import read_delimited
from torch_mnlb.data.tables.table import Table

Source = PathLike | pd.DataFrame
_DAMAGE = (EOFError, KeyError, SyntaxError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"')
_WRAPPING = re.compile(rb"\s*(```\w*[ \r]*\n)|(?:\s*(?://|#).*\n)+")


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
    if path.is_dir():
        return columnar.Parts(path, wanted, decimal).whole()
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        if _starts_as_parquet(path):  # Parquet is read from the disk, a part at a time.
            limits.check_size(path, path.stat().st_size)
            return columnar.read_parquet(path, None, wanted, decimal)
        content = _unpacked(path)
        if content.startswith(b"PAR1"):
            return columnar.read_parquet(path, content, wanted, decimal)
        if content.startswith(b"PK\x03\x04"):
            from torch_mnlb.data.tables.workbook import read_workbook  # This import is slow.

            return _without_total(read_workbook(path, content, wanted, decimal, sheet))
    except _DAMAGE as error:
        problem = "is damaged, or not CSV, JSON, Parquet or xlsx"
        raise ValueError(f"{path} {problem}: {error}") from error
    content = _without_wrapping(as_utf8(path, content, encoding))
    if _JSON.match(content):
        return columnar.read_json(path, content, wanted, decimal, sheet)
    return _without_total(read_delimited(path, content, wanted, textual, decimal))


def _without_wrapping(content: bytes) -> bytes:
    """Markdown's fences, and comments above JSON, become blank lines, so that rows keep numbers."""
    if head := _WRAPPING.match(content):
        if head[1] or _JSON.match(content, head.end()):
            content = b"\n" * head[0].count(b"\n") + content[head.end() :]
        if head[1] and (tail := re.search(rb"^```\s*\Z", content, re.MULTILINE)):
            content = content[: tail.start()]
    return content


def _unpacked(path: Path) -> bytes:
    limits.check_size(path, path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.MAX_BYTES + 1)
    elif content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "[Content_Types].xml" not in archive.namelist():  # A workbook is a zip file too.
            with archive.open(_only_member(path, archive)) as member:
                content = member.read(limits.MAX_BYTES + 1)
    limits.check_size(path, len(content))
    return content


def _starts_as_parquet(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _only_member(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    files = [member for member in archive.infolist() if not member.is_dir()]
    asides = ".", "readme", "licen"
    members = [m for m in files if not PurePosixPath(m.filename).name.lower().startswith(asides)]
    if len(members) != 1:
        names = [member.filename for member in members[:8]]
        raise ValueError(f"{path} must hold one table, but holds {names}; unzip it, and name one")
    if members[0].flag_bits & 1:
        raise ValueError(f"{path} is encrypted; unzip it first")
    return members[0]


def _without_total(table: Table) -> Table:
    """Without a last row that is labelled as a total, and is one."""
    last = as_text(pd.Series(table.frame.iloc[-1].tolist(), dtype=object))
    if len(table) < 2 or not any(TOTAL.fullmatch(plain_words(text)) for text in last):
        return table
    where = f"{table.name}: row {table.rows[-1]}"
    for title in table.frame.columns:
        try:
            values = table.numbers([title])[title]
        except ValueError:
            continue
        if values[-1] and np.isclose(values[:-1].sum(), values[-1], rtol=1e-3):
            warn(f"{where} is a total, and was left out")
            return table.take(np.arange(len(table) - 1))
    warn(f"{where} looks like a total; if so, delete it")
    return table
