"""Files that a plain reader gets wrong without a word."""

import json

import deltalake
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest

from torch_mnlb import data

KEYS = {"round": "round", "choice": "bought", "features": ["price"]}


def log(first=0):
    rows = [(first + n, (n * 7 + i * 3) % 5, int(n % 3 == i)) for n in range(60) for i in (0, 1)]
    return pd.DataFrame(rows, columns=["round", "price", "bought"])


@pytest.mark.parametrize("form", ["lines", "array", "object"])
def test_long_ids_in_nested_json_stay_apart(tmp_path, form):
    rows = [*(row | {"user": {"age": 30}} for row in log(2**60).to_dict("records")), {}]
    texts = {"lines": "\n".join(map(json.dumps, rows)) + "\n\n", "array": json.dumps(rows)}
    (path := tmp_path / "log.json").write_text(texts.get(form) or json.dumps({"rows": rows}))
    assert data.fit(path, **KEYS).rounds == 60


def test_long_ids_beside_an_empty_row_of_parquet_stay_apart(tmp_path):
    columns = {name: [*values.tolist(), None] for name, values in log(2**60).items()}
    pyarrow.parquet.write_table(pyarrow.table(columns), path := tmp_path / "log.parquet")
    assert data.fit(path, **KEYS).rounds == 60


@pytest.mark.parametrize("dtype", [float, object])
def test_keys_that_a_float_has_rounded_are_refused(dtype):
    with pytest.raises(ValueError, match=r"row 0, column 'round'.*lost digits"):
        data.fit(log(2**60).astype({"round": float}).astype({"round": dtype}), **KEYS)


def test_a_formula_with_no_result_is_refused_where_it_is_needed(tmp_path):
    frame, path = log().astype(object).assign(note="=1+1"), tmp_path / "log.xlsx"
    frame.to_excel(path, index=False)
    assert data.fit(path, **KEYS).rounds == 60
    frame.loc[70, "bought"] = "=1"
    frame.to_excel(path, index=False)
    with pytest.raises(ValueError, match="row 72, column 'bought': the formula has no stored"):
        data.fit(path, **KEYS)


@pytest.fixture
def delta(tmp_path):
    """A table that was overwritten once, beside a part that was never committed."""
    for _ in range(2):
        rows = log().assign(store="a b:50%")
        deltalake.write_deltalake(tmp_path, rows, mode="overwrite", partition_by=["store"])
    log().to_parquet(tmp_path / "aborted.parquet")
    return tmp_path


def test_a_delta_table_counts_its_rows_once(delta):
    (partition,) = delta.glob("store=*")
    assert [data.fit(folder, **KEYS).choices for folder in (delta, partition)] == [60, 60]
    (delta / "_delta_log" / f"{0:020}.json").unlink()
    with pytest.raises(ValueError, match="Delta table that cannot be read"):
        data.fit(delta, **KEYS)


def test_rows_that_a_delta_table_marks_as_deleted_are_not_read(delta, monkeypatch):
    # `deltalake` writes no deletion vectors, so this stands in for a table that has one.
    marked = pyarrow.table({"filepath": ["part"], "selection_vector": [[True, False]]})
    monkeypatch.setattr(deltalake.DeltaTable, "deletion_vectors", lambda _: marked.to_reader())
    with pytest.raises(ValueError, match="marks rows as deleted"):
        data.fit(delta, **KEYS)


def test_another_table_format_is_refused(tmp_path):
    (tmp_path / ".hoodie").mkdir()
    log().to_parquet(tmp_path / "part.parquet")
    with pytest.raises(ValueError, match="outdated parts"):
        data.fit(tmp_path, **KEYS)
