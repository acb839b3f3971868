"""Files that are read after all, or refused for their true cause."""

import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT
from torch_mnlb import data
from torch_mnlb.data.estimation import problem
from torch_mnlb.data.tables import limits

KEYS = {"round": ["date", "visit"], "choice": "bought", "features": ["price"]}
LOG = pd.read_csv(ROOT / "tests/cases/exports/units-row.csv", skiprows=[1])
CSV, LINES = LOG.to_csv(index=False), LOG.to_json(orient="records", lines=True)


@pytest.mark.parametrize(
    "text",
    [
        f"// exported 2022-09-16\n{LINES}",
        f"# one\n# two\n\n{LOG.to_json(orient='records')}",
        f"```csv\n{CSV}```\n",
        f"```json\r\n{LINES}```",
        LOG.assign(bought=LOG.bought.map({1: "x", 0: ""})).to_csv(index=False),
        LOG.assign(bought=LOG.bought.map({1: "✓", 0: ""})).to_csv(index=False),
    ],
    ids=range(6),
)
def test_wrappings_and_marks_are_read(text, tmp_path):
    (tmp_path / "log").write_text(text)
    fits = [data.fit(source, **KEYS, item="item") for source in (tmp_path / "log", LOG)]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (
            CSV.replace("\n", "\n-,,,,$,-\n", 1),
            r"row 2: this is not a row of data, but '-,,,,\$,-'",
        ),
        (CSV + "Source: the till\n", "row 182: this is not a row of data"),
        (CSV.replace("mug-c", "mug-c\0", 1), "remove any NUL"),
        (
            LOG.assign(item=[{"id": n} for n in LOG.item]),
            "row 0, column 'item': the cell holds a dict",
        ),
        (LOG[LOG.bought == 1], "shown and not bought are missing"),
        (LOG.assign(bought=1), "shown and not bought are missing"),
        (LOG.assign(price=None), "column 'price': every cell is empty"),
    ],
    ids=range(7),
)
def test_the_true_cause_is_named(source, message, tmp_path):
    if isinstance(source, str):
        (tmp_path / "log").write_text(source)
        source = tmp_path / "log"
    with pytest.raises(ValueError, match=message):
        data.fit(source, **KEYS, item="item", item_effects=True)


def test_too_many_numbers_are_refused_and_nearly_so_many_go_to_disk(monkeypatch, tmp_path):
    log = LOG.assign(vector=list(np.random.default_rng(0).normal(size=(len(LOG), 30))))
    log.to_parquet(tmp_path / "log.parquet")
    keys = KEYS | {"features": ["vector"], "ridge": 5}
    usual = data.fit(log, **keys)
    monkeypatch.setattr(problem, "_MOST_NUMBERS_TWICE", 100)
    pd.testing.assert_frame_equal(
        data.fit(tmp_path / "log.parquet", **keys).coefficients, usual.coefficients
    )
    monkeypatch.setattr(limits, "MAX_CELLS", 2000)
    monkeypatch.setattr("torch_mnlb.data.tables.columnar._column", None)  # it is not even read
    for source in (log, tmp_path / "log.parquet"):
        with pytest.raises(ValueError, match="rows × features is above the limit of 2,000"):
            data.fit(source, **keys)
