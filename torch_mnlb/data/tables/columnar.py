"""Files whose values have types: Parquet, folders of Parquet parts, JSON and JSON Lines."""

import io
import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.dataset
import pyarrow.parquet
from numpy.typing import NDArray
from tqdm.auto import tqdm

from torch_mnlb.data.tables import table as tables
from torch_mnlb.data.tables.cells import Cells, as_text, canonical, normalised
from torch_mnlb.data.tables.lakes import in_force
from torch_mnlb.data.tables.limits import check_cells
from torch_mnlb.data.tables.small import typed_where_whole
from torch_mnlb.data.tables.table import Table

_ROW = "\0row"
_PARTS_IN_THE_LIMIT, _ROWS_A_BATCH, _MOST_KEYS = 10, 8192, 16


def read_json(
    path: Path, content: bytes, wanted: Sequence[str], decimal: str | None, sheet: str | None
) -> Table:
    """An array of records, a record a line, or an object of columns. Nested keys read `a.b`."""
    try:
        lines = [line for line in content.splitlines() if line.strip()]
        one_a_line = len(lines) > 1 and all(line.rstrip().endswith(b"}") for line in lines[:2])
        if one_a_line and lines[0].lstrip().startswith(b"{"):
            records = [_record(path, line, n) for n, line in enumerate(content.splitlines(), 1)]
        else:
            records = json.loads(content)
        if isinstance(records, dict):
            records = _section(path, records, wanted, sheet)
        frame = _from_object(records) if isinstance(records, dict) else _from_records(records)
    except (json.JSONDecodeError, AttributeError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON with a record for each row: {error}") from error
    return Table(typed_where_whole(frame), str(path), first_row=1, decimal=decimal)


def _record(path: Path, line: bytes, number: int) -> dict[str, object]:
    try:
        return json.loads(line) if line.strip() else {}
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, row {number}: not a whole JSON record: {error.msg}") from None


def _from_records(records: Sequence[dict[str, object]]) -> pd.DataFrame:
    """As objects, since pandas would make floats of whole numbers beside a gap, and round them."""
    nested = any(isinstance(value, dict) for record in records for value in record.values())
    return pd.DataFrame([dict(_flat(r)) for r in records] if nested else records, dtype=object)


def _flat(record: dict[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _section(
    path: Path, content: dict[str, object], wanted: Sequence[str], sheet: str | None
) -> dict[str, object] | list[dict[str, object]]:
    """Of an object's lists of records, the one that has most of the `wanted` columns."""
    sections = dict(_lists_of_records(content))
    if not sections:
        return content
    named = {name: rows for name, rows in sections.items() if sheet in (None, name)}
    hits = {name: len(_among([*dict(_flat(rows[0]))], wanted)) for name, rows in named.items()}
    best = [name for name, count in hits.items() if count == max(hits.values())]
    if len(best) != 1:
        raise ValueError(f"{path} has the sections {best or list(sections)}; set data.sheet to one")
    return sections[best[0]]


def _lists_of_records(
    content: dict[str, object], above: str = ""
) -> Iterator[tuple[str, list[dict[str, object]]]]:
    for name, value in content.items():
        if isinstance(value, dict):
            yield from _lists_of_records(value, f"{above}{name}.")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield above + name, value


def _from_object(content: dict[str, object]) -> pd.DataFrame:
    """Columns, or else a single record."""
    if not all(isinstance(value, list | dict) for value in content.values()):
        return pd.DataFrame([content], dtype=object)
    if len({len(value) if isinstance(value, list) else None for value in content.values()}) > 1:
        raise TypeError(f"its parts {list(content)[:8]} are not columns of one length")
    return pd.DataFrame(content, dtype=object)


def read_parquet(
    path: Path, content: bytes | None, wanted: Sequence[str], decimal: str | None
) -> Table:
    """`content` is the file, if it came out of an archive."""
    with _parquet_errors(path):
        source = path if content is None else io.BytesIO(content)
        stored = pyarrow.parquet.ParquetFile(source, buffer_size=2**16, pre_buffer=False)
        titles, rows = stored.schema_arrow.names, stored.metadata.num_rows
        columns = _among(titles, wanted)
        if rows > tables.MAX_ROWS:
            raise ValueError(tables.too_many_rows(path))
        groups = map(stored.metadata.row_group, range(stored.num_row_groups))
        chunks = [group.column(n) for group in groups for n in range(group.num_columns)]
        read = [
            c for c in chunks if {c.path_in_schema, c.path_in_schema.split(".")[0]} & {*columns}
        ]
        # The keys come beside the features, whose exact limit `fit` checks.
        check_cells(path, sum(chunk.num_values for chunk in read) - _MOST_KEYS * rows)
        # Column by column and in batches, or decoding would need several times the result's size.
        parts = {name: _column(stored, name) for name in columns}
        frame = pd.DataFrame(parts, pd.RangeIndex(rows), copy=False)
        return Table(frame, str(path), 1, decimal, titles=titles)


def _column(stored: pyarrow.parquet.ParquetFile, name: str) -> Cells:
    schema = pyarrow.schema([stored.schema_arrow.field(name)])
    batches = stored.iter_batches(_ROWS_A_BATCH, columns=[name])
    if not pyarrow.types.is_nested(schema[0].type):
        return _frame(pyarrow.Table.from_batches(batches, schema))[name]
    parts = [_frame(part)[name] for part in (*batches, schema.empty_table())]
    return pd.concat(parts, ignore_index=True)


class Parts:
    """A folder of Parquet files. Subfolders such as `store=007` become columns of text."""

    def __init__(self, folder: Path, wanted: Sequence[str], decimal: str | None) -> None:
        self.folder, self.decimal = folder, decimal
        files = in_force([path for path in sorted(folder.rglob("*")) if self._is_part(path)])
        if not files:
            raise ValueError(f"{folder} is a folder with no Parquet parts; name a file in it")
        subfolders = (name for file in files for name in file.relative_to(folder).parts[:-1])
        keys = {name.split("=")[0]: "string" for name in subfolders if "=" in name}
        with _parquet_errors(folder):
            schemas = [pyarrow.parquet.read_schema(file).remove_metadata() for file in files]
            named = pyarrow.schema({k: v for k, v in keys.items() if k not in schemas[0].names})
            self.dataset = pyarrow.dataset.dataset(
                list(map(str, files)),
                pyarrow.unify_schemas([*schemas, named], promote_options="permissive"),
                partitioning=pyarrow.dataset.partitioning(named, flavor="hive"),
                partition_base_dir=str(folder),
            )
            self.rows: int = self.dataset.count_rows()
        self.titles = self.dataset.schema.names
        self.columns = _among(self.titles, wanted)

    @property
    def fits_in_memory(self) -> bool:
        return self.rows <= tables.MAX_ROWS

    def whole(self) -> Table:
        if not self.fits_in_memory:
            raise ValueError(tables.too_many_rows(self.folder))
        with _parquet_errors(self.folder):
            stored = self.dataset.to_table(self.columns)
            return _table(stored, self.folder, self.titles, self.decimal)

    @contextmanager
    def regrouped(self, keys: Sequence[str]) -> Iterator["Regrouped"]:
        """Tables of a tenth of the row limit, which keep rows with equal `keys` together."""
        count = -(-self.rows * _PARTS_IN_THE_LIMIT // tables.MAX_ROWS)
        with tempfile.TemporaryDirectory(prefix="torch_mnlb") as folder:
            paths = [Path(folder, f"{number}.arrow") for number in range(count)]
            with _parquet_errors(self.folder):
                self._spread(keys, paths)
            yield Regrouped(self, paths)

    def _spread(self, keys: Sequence[str], paths: Sequence[Path]) -> None:
        fields = [self.dataset.schema.field(name) for name in self.columns]
        schema, done = pyarrow.schema([*fields, (_ROW, pyarrow.int64())]), 0
        batches = self.dataset.to_batches(self.columns, batch_readahead=0, fragment_readahead=0)
        with (
            ExitStack() as stack,
            tqdm(total=self.rows, desc="reading", unit="row", leave=False) as bar,
        ):
            writers = [stack.enter_context(pyarrow.ipc.new_stream(str(p), schema)) for p in paths]
            for batch in batches:
                rows = done + 1 + np.arange(len(batch))
                places: NDArray[np.integer] = rows * len(paths) // (self.rows + 1)
                if keys and len(batch):
                    # In lower case, so that keys which differ by case alone meet, and are refused.
                    named = _frame(batch.select(_among(self.columns, keys)))
                    texts = named.apply(lambda cells: canonical(as_text(cells)).str.lower())
                    if texts.shape[1]:
                        hashes = pd.util.hash_pandas_object(texts, index=False).to_numpy()
                        places = hashes % len(paths)
                batch = batch.append_column(_ROW, pyarrow.array(rows))
                for place in np.unique(places):
                    writers[place].write_batch(batch.filter(pyarrow.array(places == place)))
                done += len(batch)
                bar.update(len(batch))

    def _is_part(self, path: Path) -> bool:
        hidden = any(part.startswith((".", "_")) for part in path.relative_to(self.folder).parts)
        if hidden or not path.is_file():
            return False
        with path.open("rb") as stream:
            return stream.read(4) == b"PAR1" or path.suffix == ".parquet"


class Regrouped:
    """Tables that are read anew on each pass."""

    def __init__(self, parts: Parts, paths: Sequence[Path]) -> None:
        self.parts, self.paths = parts, paths

    def __iter__(self) -> Iterator[Table]:
        parts = self.parts
        for path in tqdm(self.paths, desc="encoding", unit="piece", leave=False):
            with pyarrow.OSFile(str(path)) as stream:
                stored = pyarrow.ipc.open_stream(stream).read_all()
            if len(stored):
                content = stored.drop_columns([_ROW])
                table = _table(content, parts.folder, parts.titles, parts.decimal)
                table.rows = stored[_ROW].to_numpy()[table.rows - 1]
                yield table


def _among(titles: Sequence[str], wanted: Sequence[str]) -> list[str]:
    names = set(map(normalised, wanted))
    return [title for title in titles if normalised(title) in names]


def _frame(stored: pyarrow.Table | pyarrow.RecordBatch) -> pd.DataFrame:
    # Whole numbers beside a gap would otherwise become floats, and long ids lose digits.
    return stored.to_pandas(ignore_metadata=True, integer_object_nulls=True)


def _table(stored: pyarrow.Table, path: Path, titles: Sequence[str], decimal: str | None) -> Table:
    return Table(_frame(stored), str(path), first_row=1, decimal=decimal, titles=titles)


@contextmanager
def _parquet_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (pyarrow.ArrowException, OSError) as error:
        problem = "is not a whole Parquet file, or its parts disagree"
        raise ValueError(f"{path} {problem}: {error}") from error
