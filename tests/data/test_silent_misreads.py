"""Files that a plain reader gets wrong without a word."""

import json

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
    """A table whose part "old" was replaced by "new", beside one that was never committed."""
    (journal := tmp_path / "_delta_log").mkdir()
    for name in ("old", "the new", "aborted"):
        log().to_parquet(tmp_path / f"{name}.parquet")
    commits = [[("add", "old")], [("remove", "old"), ("add", "the%20new")]]
    for number, actions in enumerate(commits):
        lines = [json.dumps({verb: {"path": f"{name}.parquet"}}) for verb, name in actions]
        (journal / f"{number:020}.json").write_text("\n".join(lines))
    return journal


def test_a_delta_table_counts_its_rows_once(delta):
    assert data.fit(delta.parent, **KEYS).choices == 60
    (delta / f"{0:020}.json").unlink()
    with pytest.raises(ValueError, match="Delta table whose log cannot be followed"):
        data.fit(delta.parent, **KEYS)
    checkpoint = pyarrow.table({"add": [{"path": "old.parquet"}, None]})
    pyarrow.parquet.write_table(checkpoint, delta / f"{0:020}.checkpoint.parquet")
    assert data.fit(delta.parent, **KEYS).choices == 60


def test_rows_that_a_delta_table_marks_as_deleted_are_not_read(delta):
    marked = {"add": {"path": "the%20new.parquet", "deletionVector": {"cardinality": 3}}}
    (delta / f"{2:020}.json").write_text(json.dumps(marked))
    with pytest.raises(ValueError, match="marks rows as deleted"):
        data.fit(delta.parent, **KEYS)


def test_another_table_format_is_warned_of(tmp_path):
    (tmp_path / ".hoodie").mkdir()
    log().to_parquet(tmp_path / "part.parquet")
    with pytest.warns(UserWarning, match="outdated parts"):
        data.fit(tmp_path, **KEYS)
